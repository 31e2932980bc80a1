"""Who is in, and why each other subject or scan is not."""

from dataclasses import replace
from pathlib import Path

from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.names import label, natural_order
from qsmprep.dataset.reading.filters import passes
from qsmprep.dataset.reading.participants import Participants
from qsmprep.dataset.reading.staleness import raw_images
from qsmprep.errors import DataError, NothingMatchedError
from qsmprep.group.collection import ScanResults, subject_results
from qsmprep.group.columns import Columns
from qsmprep.group.exclusions import read_exclusions
from qsmprep.group.findings import Findings
from qsmprep.group.outdated import check_sources
from qsmprep.group.permutation import Progress
from qsmprep.group.question import Question
from qsmprep.group.subgroup import UNKNOWN

OUTSIDE = "outside the subgroup"


def _is_filtered_in(scan: ScanResults, question: Question) -> bool:
    if not question.filter:
        return True
    images = raw_images(scan.facts(), Path()) or [scan.outputs.anat("MEGRE.nii.gz")]
    return any(passes(image, question.filter) for image in images)


def _read_subjects(out_dir: Path, subjects: list[str], findings: Findings, counted: Progress) -> list[ScanResults]:
    """Returns all their scans, whatever the session."""
    question, stored = findings.question, []
    exclusions = read_exclusions(question.exclude, subjects)
    asked = list(question.subjects or subjects)
    for subject in (asked[number] for number in counted(range(len(asked)), "Reading results")):
        try:
            scans, absent = subject_results(out_dir, subject)
        except DataError:
            # Excluding a subject is the way past its damaged files.
            if not exclusions.excludes_subject(subject):
                raise
            scans, absent = [], {}
        stored += scans
        findings.left_out.update(absent)
        if not scans:
            missing = "missing (no participant-level results)"
            findings.left_out[f"sub-{subject}"] = "excluded" if exclusions.excludes_subject(subject) else missing
    findings.ratings = exclusions.by_scan([scan.name for scan in stored], findings.warnings, asked)
    for scan in stored:
        if reason := exclusions.reason(scan.name, findings.ratings.get(scan.name)):
            findings.left_out[scan.name] = reason
    return stored


def _keep_subgroup(out_dir: Path, participants: Participants, findings: Findings) -> None:
    """Whoever is outside it is counted as that, and not as failed or excluded."""
    if not (where := findings.question.where):
        return
    stored = {scan.name: scan for scan in findings.everyone}
    absent = [stored.get(name) or ScanResults(ScanOutputs(out_dir, name)) for name in findings.left_out]
    scans = [*findings.scans, *absent]
    columns, method = Columns(participants, scans, findings.question.categorical), findings.question.methods[:1]
    truth = where.truth(lambda name: columns.variable(name, *map(label, method)))
    reasons = {scan.name: OUTSIDE for scan, own in zip(scans, truth, strict=True) if own == 0}
    for scan, own in zip(findings.scans, truth, strict=False):
        if own == UNKNOWN:
            reasons[scan.name] = "a column that defines the subgroup is n/a"
    had_scans = bool(findings.scans)
    findings.leave_out(reasons)
    if had_scans and not findings.scans:
        raise NothingMatchedError(f"No scan meets --where {where.text!r}: check it against {participants.path}.")


def gather(
    bids_dir: Path, out_dir: Path, participants: Participants | None, findings: Findings, counted: Progress
) -> None:
    """Fills in `everyone`, `scans`, `left_out` and `ratings`."""
    question = findings.question
    subjects = sorted({*processed_subjects(out_dir), *(participants.rows if participants else ())}, key=natural_order)
    if unknown := set(question.subjects) - set(subjects):
        raise NothingMatchedError(f"There is no sub-{', sub-'.join(sorted(unknown))}: check --participant-label.")
    for scan in _read_subjects(out_dir, subjects, findings, counted):
        if question.sessions and scan.session not in question.sessions:
            findings.left_out.pop(scan.name, None)
            continue
        if not _is_filtered_in(scan, question):
            findings.left_out[scan.name] = "left out by the filter file"
            continue
        findings.everyone.append(replace(scan, tables={}, sidecars=dict(scan.sidecars)))
        if participants and scan.subject not in participants.rows:
            findings.left_out.setdefault(scan.name, "not in participants.tsv")
        if scan.name not in findings.left_out:
            findings.scans.append(scan)
    if participants:
        _keep_subgroup(out_dir, participants, findings)
    findings.leave_out(outdated := check_sources(findings.scans, bids_dir, question.pool_outdated, findings.warnings))
    if findings.scans or not question.columns:
        return
    if outdated:
        name, reason = next(iter(outdated.items()))
        raise DataError(f"Every result in {out_dir} is out of date, such as {name}: {reason}.")
    reasons = "; ".join(f"{name}: {why}" for name, why in list(findings.left_out.items())[:3])
    raise DataError(
        f"{out_dir} has no regional values to compare ({reasons}): run the participant level with an atlas first."
    )


def processed_subjects(out_dir: Path) -> list[str]:
    return [path.name[4:] for path in out_dir.glob("sub-*") if path.is_dir()]
