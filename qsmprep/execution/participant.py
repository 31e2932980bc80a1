"""Running the participant level: subjects in parallel, each succeeding or failing alone."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import networkx as nx
from nipype import Workflow

from qsmprep.dataset.atomic import remove_partial_files, write_text, writing
from qsmprep.dataset.records import UNFINISHED, ScanRecord
from qsmprep.errors import DataError, OutputError, QsmprepError
from qsmprep.execution.graphs import Runner, goals, keep_only, stage_nodes
from qsmprep.execution.plugins import LocalPlugin, cluster_plugin, read_plugin_file
from qsmprep.execution.progress import Tracker
from qsmprep.execution.resources import available_cpus, available_memory_gb
from qsmprep.execution.workdir import WORKFLOW_NAME, WorkFolder
from qsmprep.interfaces.failure import Failure
from qsmprep.networks.devices import gpu_devices
from qsmprep.pipeline.sessions import link_sessions
from qsmprep.pipeline.study import Study
from qsmprep.pipeline.survey import Survey
from qsmprep.pipeline.tasks import Task, failed_record, jobs_of, orphaned_records
from qsmprep.workflows.nodes import Placement, StageNode
from qsmprep.workflows.scan import init_subject_wf

log = logging.getLogger("qsmprep")
_MOST_USEFUL_THREADS = 8
_MAIN_PROCESS_GB = 0.3
# Nipype's scheduler slows with the square of the graph, so subjects go through in batches.
_SMALLEST_BATCH = 16


def _failure_of(node: StageNode) -> Failure:
    """A node that left no account of itself could not write one, or was killed."""
    folder = Path(node.output_dir())
    if failure := Failure.load(folder):
        return failure
    try:
        write_text(folder / "writable", "yes")
    except OutputError as error:
        return Failure(str(error), error.exit_code)
    message = (
        f"A worker was killed during step {node.step} of {node.task}, most often for lack of memory: "
        "run the same command again with more memory or a lower --nprocs."
    )
    return Failure(message, QsmprepError.exit_code)


class ParticipantRun:
    def __init__(self, study: Study, survey: Survey, on_end: Callable[[Task, float], None]) -> None:
        """`on_end` gets each scan that was worked on, with the seconds that it took."""
        settings = study.settings
        self.study, self.survey, self._on_end = study, survey, on_end
        self.progress = Tracker(sum(task.pending for task in survey.tasks))
        self.exit_code = DataError.exit_code if any(task.error for task in survey.tasks) else 0
        self._work = WorkFolder(settings.work_dir, study.out_dir)
        self._tasks: dict[str, dict[str, Task]] = defaultdict(dict)
        for task in survey.tasks:
            self._tasks[task.subject][task.name] = task
        self._graph, self._closed = nx.DiGraph(), set[str]()
        self._open_goals: dict[str, set[StageNode]] = {}
        self._orphaned: set[str] = set()

        self._plugin, self._plugin_args = (
            read_plugin_file(settings.use_plugin) if settings.use_plugin else ("MultiProc", {})
        )
        self._cpus = (
            1 if self._plugin == "Linear" else settings.nprocs or self._plugin_args.get("n_procs") or available_cpus()
        )
        self._local = self._plugin in ("MultiProc", "LegacyMultiProc", "Linear")
        self.warnings: list[str] = []
        self._gpus = gpu_devices(settings.device, self.warnings.append) if self._local and study.weights else []
        scans = max(1, sum(scan.pending for scan in survey.scans))
        spare = min(_MOST_USEFUL_THREADS, max(1, self._cpus // scans)) if self._local else 1
        threads = min(settings.omp_nthreads or spare, self._cpus if self._local else math.inf)
        self._placement = Placement(int(threads), "cpu" if self._local else settings.device, bool(self._gpus))

    @property
    def _must_stop(self) -> bool:
        return self.study.settings.stop_on_first_crash and self.exit_code != 0

    def run(self) -> None:
        subjects = list(self._tasks)
        size = max(_SMALLEST_BATCH, 4 * self._cpus) if self._local else len(subjects)
        for start in range(0, len(subjects), size):
            if not self._must_stop:
                self._run_batch(subjects[start : start + size])
            while self._orphaned and not self._must_stop:
                self._run_batch(self._relinked())
        for subject, tasks in self._tasks.items():
            if self._must_stop and subject not in self._closed:
                for task in (task for task in tasks.values() if task.pending):
                    task.error = "The run was stopped by --stop-on-first-crash: run the same command again."
                self._work.release(subject, succeeded=False)
        self._work.tidy()

    def _relinked(self) -> list[str]:
        """The subjects with scans that were lost only because another session failed. Those now go on without it."""
        subjects, self._orphaned = list(dict.fromkeys(Task(name).subject for name in sorted(self._orphaned))), set()
        for subject in subjects:
            self._work.release(subject, succeeded=False)
            link_sessions(list(self._tasks[subject].values()))
        return subjects

    def _run_batch(self, subjects: list[str]) -> None:
        workflow, self._open_goals = Workflow(WORKFLOW_NAME, base_dir=str(self._work.path)), {}
        for subject in subjects:
            tasks = list(self._tasks[subject].values())
            if not any(task.pending for task in tasks):
                self._close(subject)
            elif not self._work.claim(subject):
                self.exit_code = self.exit_code or 1
                for task in tasks:
                    task.error = f"Another run is at work on sub-{subject} in {self.study.out_dir}: wait for it to end."
            else:
                self._begin(subject)
                workflow.add_nodes([init_subject_wf(subject, jobs_of(tasks), self._placement)])
                self._open_goals[subject] = set()
        if not self._open_goals:
            return
        workflow.config["execution"] = {
            "poll_sleep_duration": 0.02 if self._local else 2,
            "stop_on_first_crash": self.study.settings.stop_on_first_crash,
            "remove_unnecessary_outputs": False,
            "create_report": False,
            "hash_method": "timestamp",
            "check_version": False,
            "crashdump_dir": str(self._work.path / "crashes"),
            "crashfile_format": "txt",
        }
        try:
            with writing(self._work.path):
                workflow.run(Runner(self._execute))
        except RuntimeError:
            # Nipype raises again, at the end, the failures that were handled as they came.
            if any(self._open_goals.values()) and not self._must_stop:
                raise

    def _begin(self, subject: str) -> None:
        """A scan that has no results yet gets a record that says so. An earlier run's stay until they are replaced."""
        folder = self.study.out_dir / f"sub-{subject}"
        with writing(folder):
            remove_partial_files(folder)
        for task in self._tasks[subject].values():
            if task.pending and task.job and not task.job.outputs.record.exists():
                ScanRecord(task.name, error=UNFINISHED).save(self.study.out_dir)

    def _execute(self, graph: nx.DiGraph, config: dict[str, Any]) -> None:
        for subject, open_goals in self._open_goals.items():
            pending = {name for name, task in self._tasks[subject].items() if task.pending}
            open_goals.update(goals(graph, pending, self.study.settings.stage))
            if not open_goals:
                self._close(subject)
        keep_only(graph, set().union(*self._open_goals.values()))
        self._graph = graph
        self.progress.expect(stage_nodes(graph))

        arguments: dict[str, Any] = {**self._plugin_args, "status_callback": self._on_status}
        if self._local:
            memory = self.study.settings.mem
            memory_gb = memory / 1024 if memory else arguments.get("memory_gb") or 0.9 * available_memory_gb()
            arguments.update(n_procs=self._cpus, memory_gb=max(memory_gb - _MAIN_PROCESS_GB, 0.1))
        if graph:
            plugin = LocalPlugin(arguments, self._gpus) if self._local else cluster_plugin(self._plugin, arguments)
            plugin.run(graph, config)

    def _on_status(self, node: StageNode, status: str) -> None:
        if status == "exception":
            self._on_failure(node)
            return
        if status == "start":
            log.debug("%s: %s, start", node.task, node.step)
            self.progress.start(node)
        else:
            seconds = self.progress.end(node)
            log.debug("%s: %s, took %.2f s", node.task, node.step, seconds)
            self._settle(Task(node.task).subject, {node})

    def _on_failure(self, node: StageNode) -> None:
        lost, failure, subject = {node, *nx.descendants(self._graph, node)}, _failure_of(node), Task(node.task).subject
        log.debug("%s: %s, failed\n%s", node.task, node.step, failure.traceback)
        self.exit_code = max(self.exit_code, failure.exit_code)
        failed = self._tasks[subject][node.task]
        # Where a scan fails by itself, the sessions that were to be labelled with it need not.
        is_own_step = all(scan == node.task for scan, _ in node.interface.call.upstream)
        is_alone = is_own_step and failed.job and failed.job.sessions and any(own.task != node.task for own in lost)
        for task in (self._tasks[subject][goal.task] for goal in lost & self._open_goals[subject]):
            if is_alone and task.job and node.task not in (task.name, *task.job.scans):
                self._orphaned.add(task.name)
            else:
                task.error = task.error or failure.message
        if is_alone:
            failed.error = failed.error or failure.message
        self.progress.drop(lost)
        self._settle(subject, lost)

    def _settle(self, subject: str, ended: set[StageNode]) -> None:
        if self._open_goals[subject] & ended:
            self._open_goals[subject] -= ended
            if not self._open_goals[subject] and not self._orphaned & set(self._tasks[subject]):
                self._close(subject)

    def amended_records(self, subject: str) -> list[ScanRecord]:
        """Those that must say from now on that their scan has no usable results."""
        tasks = self._tasks[subject]
        failed = (failed_record(task, self.study) for task in tasks.values() if task.error)
        return [*filter(None, failed), *orphaned_records(self.study, subject, tasks)]

    def _close(self, subject: str) -> None:
        tasks, settings = self._tasks[subject].values(), self.study.settings
        failed = [task for task in tasks if task.error]
        self._closed.add(subject)
        try:
            records = self.amended_records(subject)
            for record in records:
                record.save(self.study.out_dir)
                if record.scan not in self._tasks[subject]:
                    log.warning("Warning: %s", record.error)
            if not settings.no_report and (records or settings.stage == "all"):
                from qsmprep.reports.participant import write_report

                write_report(self.study.out_dir, subject)
        except QsmprepError as error:
            self.exit_code = max(self.exit_code, error.exit_code)
            for task in tasks:
                task.error = task.error or str(error)
        for task in tasks:
            if (seconds := self.progress.seconds_spent(task.name)) is not None:
                self._on_end(task, seconds)
        with suppress(OSError):
            self._work.release(subject, succeeded=not failed)
