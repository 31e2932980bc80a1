"""The participant level, as the user sees it: the table of scans, progress, and a summary."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from qsmprep.cli.live import live_progress
from qsmprep.cli.outcomes import show_findings, show_outcome, show_summary
from qsmprep.cli.terminal import aligned, log, logged_run
from qsmprep.dataset.derivatives import ScanOutputs, check_writable_place, describe_dataset
from qsmprep.dataset.reading.discovery import OTHER_SESSION
from qsmprep.dataset.reading.imported import ImportedMap
from qsmprep.dataset.records import REGIONS, ScanRecord
from qsmprep.errors import DataError
from qsmprep.execution.graphs import draw
from qsmprep.execution.participant import ParticipantRun
from qsmprep.execution.resources import available_cpus
from qsmprep.methods import FREESURFER_ATLASES
from qsmprep.pipeline.imports import survey_imports
from qsmprep.pipeline.study import Study
from qsmprep.pipeline.survey import Survey, survey
from qsmprep.pipeline.tasks import Task, jobs_of
from qsmprep.settings import Settings
from qsmprep.workflows.nodes import Placement
from qsmprep.workflows.scan import init_subject_wf


def _status(task: Task) -> str:
    return "refused" if task.error else "finished" if task.finished else "to do"


def _row(scan: Task, out_dir: Path) -> list[str]:
    status = _status(scan)
    if scan.job is None or (acquisition := scan.job.acquisition) is None:
        return [scan.name, *["?"] * 7, status]
    facts = ScanRecord.load(ScanOutputs(out_dir, scan.name).record).facts if scan.finished else acquisition.facts()
    times = acquisition.echo_times
    return [
        scan.name,
        f"{len(times)} ({'-'.join(dict.fromkeys(f'{1000 * t:.3g}' for t in (times[0], times[-1])))} ms)",
        str(facts["Coils"]),
        "x".join(map(str, acquisition.geometry.shape)),
        "x".join(f"{size:.3g}" for size in facts["VoxelSizeMm"]),
        f"{acquisition.tesla:.3g} T",
        f"{facts['TiltDegrees']:g} deg",
        "?" if scan.error else facts["PhaseScaling"],
        status,
    ]


def _show_skipped(found: Survey, study: Study) -> None:
    """One line for all the echoes, parts and coils of a scan that were skipped for one reason."""
    alike = defaultdict(list)
    for path, reason in found.skipped.items():
        alike[path.parent, re.sub(r"_(echo|part|coil)-[^_]+", "", path.name), reason].append(path)
    for (_, _, reason), paths in alike.items():
        more = f" and {len(paths) - 1} more of its echoes and parts" * (len(paths) > 1)
        log.info("Skipped %s%s: %s.", paths[0].relative_to(study.bids_dir), more, reason)
    if study.settings.fs_subjects_dir and not set(FREESURFER_ATLASES) & set(study.settings.atlases):
        log.info("Note: only surfaces are taken from --fs-subjects-dir. For its labels, add --atlas aparc or the like.")
    if study.registers and OTHER_SESSION in found.skipped.values():
        log.info(
            "Note: only sessions that are in one run are labelled together. "
            "To compare sessions, run once more without --session-label, which keeps the maps."
        )


def _show(found: Survey, study: Study) -> None:
    heading = ["scan", "echoes", "coils", "grid", "voxel (mm)", "field", "tilt", "phase", "status"]
    log.info(aligned([heading, *(_row(scan, study.out_dir) for scan in found.scans)]))
    _show_skipped(found, study)
    _show_plan(found)


def _show_plan(found: Survey) -> None:
    for task in found.tasks:
        if task.error:
            log.error(task.error)
        elif task.outdated:
            again = "measured" if task.job and set(task.job.sources) - task.job.kept == {REGIONS} else "processed"
            log.info("%s is %s again: %s.", task.name, again, task.outdated)


def _draw_graph(found: Survey, study: Study) -> None:
    if first := next((scan for scan in found.scans if not scan.error), None):
        jobs, path = (
            jobs_of(task for task in found.tasks if task.subject == first.subject),
            study.out_dir / "logs/graph.svg",
        )
        draw(init_subject_wf(first.subject, [replace(job, kept=frozenset()) for job in jobs], Placement()), path)
        log.info("The workflow of sub-%s is drawn in %s", first.subject, path)


def _run(run: ParticipantRun) -> int:
    for warning in run.warnings:
        log.warning("Warning: %s", warning)
    with live_progress(run.progress):
        run.run()
    show_summary(run.study, run.survey.tasks)
    return run.exit_code


def _check_places(bids_dir: Path, out_dir: Path, settings: Settings) -> None:
    check_writable_place(out_dir, bids_dir, "output folder")
    if settings.work_dir:
        check_writable_place(settings.work_dir, bids_dir, "work folder")


def run_imports(study: Study, maps: Mapping[str, ImportedMap]) -> int:
    _check_places(study.bids_dir, study.out_dir, study.settings)
    found = survey_imports(study, maps)
    describe_dataset(study.out_dir, study.bids_dir)
    with logged_run(study.out_dir, replace(study.settings, inversion=())):
        rows = ([task.name, maps[task.name].path, _status(task)] for task in found.tasks)
        log.info(aligned([["scan", "from", "status"], *rows]))
        _show_plan(found)
        return _run(ParticipantRun(study, found, partial(show_outcome, study)))


def run_participant(bids_dir: Path, out_dir: Path, settings: Settings) -> int:
    _check_places(bids_dir, out_dir, settings)
    study = Study.checked(bids_dir, out_dir, settings)
    found = survey(study, settings.nprocs or available_cpus())
    refused = any(task.error for task in found.tasks)
    if settings.dry_run:
        with logged_run(None, settings):
            _show(found, study)
            acquisitions = {job.name: job.acquisition for job in jobs_of(found.scans)}
            show_findings([(name, own.notes, own.warnings) for name, own in acquisitions.items() if own])
            if settings.write_graph:
                log.info("A dry run writes nothing, so the graph is not drawn: leave out --dry-run.")
        return DataError.exit_code if refused else 0

    run = ParticipantRun(study, found, partial(show_outcome, study))
    idle = refused and not any(task.pending for task in found.tasks)
    if idle and not any(run.amended_records(subject) for subject in {task.subject for task in found.tasks}):
        with logged_run(None, settings):
            _show(found, study)
            log.info("Nothing was changed: the results of the earlier run stand.")
        return DataError.exit_code
    describe_dataset(out_dir, bids_dir)
    with logged_run(out_dir, study.settings):
        _show(found, study)
        if settings.write_graph:
            _draw_graph(found, study)
        return _run(run)
