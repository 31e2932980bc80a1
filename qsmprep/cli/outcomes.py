"""What the participant level says of each scan when it ends, and of all of them at the end."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from qsmprep.cli.terminal import log
from qsmprep.dataset.derivatives import ScanOutputs
from qsmprep.dataset.records import ScanRecord
from qsmprep.dataset.signs import sign_conflicts
from qsmprep.group.wording import count_of, some_of
from qsmprep.pipeline.study import Study
from qsmprep.pipeline.tasks import Task
from qsmprep.reports.verdict import decisions, unusual_figures, verdict


def show_outcome(study: Study, task: Task, seconds: float) -> None:
    """One line on the terminal. The log file also gets the scan's decisions, notes and warnings."""
    if task.error or study.settings.stage != "all":
        outcome = "failed" if task.error else f"stage {study.settings.stage} done"
        log.info("%s: %s (%.0f s)", task.name, outcome, seconds)
        return
    record = ScanRecord.found(ScanOutputs(study.out_dir, task.name))
    for own in decisions(record):
        evidence = f"{own['meaning']}: {own['Evidence']:g}; threshold: {own['Threshold']:g}"
        log.debug("%s: decision %s is %s (%s)", task.name, own["Name"], own["Outcome"], evidence)
    for sentence in (*record.notes, *record.warnings):
        log.debug("%s: %s", task.name, sentence)
    log.info("%s: %s (%.0f s)", task.name, verdict(record), seconds)


def _shared(sentences_by_scan: Iterable[tuple[str, Sequence[str]]]) -> Iterator[tuple[str, str]]:
    """Each sentence once, after the scans that it holds for."""
    scans = defaultdict(list)
    for name, sentences in sentences_by_scan:
        for sentence in sentences:
            scans[sentence].append(name)
    return ((some_of(names), sentence) for sentence, names in scans.items())


def show_findings(findings: Sequence[tuple[str, Sequence[str], Sequence[str]]]) -> None:
    """From each scan's name, notes and warnings."""
    for names, note in _shared((name, notes) for name, notes, _ in findings):
        log.info("Note for %s: %s", names, note)
    for names, warning in _shared((name, warnings) for name, _, warnings in findings):
        log.warning("Warning for %s: %s", names, warning)


def _show_scans_to_look_at(records: Sequence[ScanRecord]) -> None:
    if doubtful := [record for record in records if verdict(record) == "look"]:
        log.warning("Look at %d of the %d finished:", len(doubtful), len(records))
    for record in doubtful:
        reasons = [count_of(len(record.warnings), "warning")] * bool(record.warnings)
        reasons += [f"unusual {', '.join(figures)}"] if (figures := unusual_figures(record)) else []
        log.warning("  %s: %s", record.scan, "; ".join(reasons))


def show_summary(study: Study, tasks: Sequence[Task]) -> None:
    ended = [task for task in tasks if not task.error]
    if study.settings.stage != "all":
        log.info("Stage %s ended for %d of %d.", study.settings.stage, len(ended), len(tasks))
    else:
        records = [ScanRecord.load(ScanOutputs(study.out_dir, task.name).record) for task in ended]
        show_findings([(record.scan, record.notes, record.warnings) for record in records])
        for conflict in sign_conflicts({record.scan: record.facts for record in records}):
            log.warning("Warning: %s", conflict.message)
        log.info("%d of %d finished. Results are in %s", len(ended), len(tasks), study.out_dir)
        _show_scans_to_look_at(records)
    for task in tasks:
        if task.error:
            log.error("%s failed: %s", task.name, task.error.splitlines()[0])
