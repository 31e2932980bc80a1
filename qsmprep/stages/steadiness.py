"""Measuring how B0 changed during the scan, and undoing that."""

from dataclasses import replace

from qsmprep.decisions import Force, decide, forced
from qsmprep.phase.b0_course import estimate_b0_course, without_b0_course
from qsmprep.stages.result import StageResult, findings_of
from qsmprep.stages.signal import Signal

# Left in, a change moves the nuclei by one to three times its SD. Undoing it leaves about a third (docs/accuracy.md).
_WORTH_UNDOING_PPB = 1.2
# Without air, undoing less than this did as much harm as good in the benchmark.
_WORTH_UNDOING_WITHOUT_AIR_PPB = 3.0
#: Beyond this, what is left may move them by 5 ppb. It is 0.64 Hz at 3 T.
USUAL_B0_CHANGE_PPB = 5.0
#: Less than this is not told from none.
_RESOLUTION_PPB = 0.5


def _warning(hertz: float, ppb: float, outcome: str) -> str:
    return (
        f"B0 changed by {hertz:.1f} Hz (SD, {ppb:.0f} ppb) during the scan, as it does with deep breathing or a "
        f"scanner's drift. {outcome}: look for stripes, and compare B0ChangePpb between groups."
    )


def steadied(signal: Signal, force: Force = ()) -> Signal:
    """The signal with its figure `B0ChangePpb`, and without that change where it matters and can be undone."""
    course = estimate_b0_course(signal.magnitude, signal.phase, signal.echo_times, signal.space.grid)
    if course is None:
        refusal = "--force b0-change=on could not be applied, since it takes several echoes of 40 mm of a human head."
        found = StageResult(warnings=(refusal,) if forced("b0-change", force) else ())
        return replace(signal, **findings_of(signal, found))
    least = _WORTH_UNDOING_PPB if course.has_air else _WORTH_UNDOING_WITHOUT_AIR_PPB
    ppb_per_hertz, undoable = 1000 / signal.frequency_mhz, course.reversible_part
    ppb, decision = (
        course.spread * ppb_per_hertz,
        decide("b0-change", undoable.spread * ppb_per_hertz, least, force),
    )
    found = StageResult(facts={"B0ChangePpb": max(ppb, _RESOLUTION_PPB)}, decisions=(decision,))
    if undone := decision.outcome and undoable.spread > 0:
        magnitude, phase = without_b0_course(signal.magnitude, signal.phase, signal.echo_times, undoable)
        signal = replace(signal, magnitude=magnitude, phase=phase)
        method = (
            "Changes of B0 during the scan were estimated for each line of k-space, by autofocus "
            "(Atkinson 1997) and from the shift between echoes, and were undone."
        )
        note = f"A change of B0 during the scan, of {undoable.spread:.2f} Hz (SD), was found and undone."
        found = replace(found, notes=(note,), methods=(method,))
    if ppb > USUAL_B0_CHANGE_PPB:
        outcome = (
            "What could be measured was undone, but regional values may still be off by several ppb"
            if undone and course.reversible
            else "It is still in the map, whose regional values may be off by 10 ppb or more"
        )
        found = replace(found, warnings=(_warning(course.spread, ppb, outcome),))
    return replace(signal, **findings_of(signal, found))
