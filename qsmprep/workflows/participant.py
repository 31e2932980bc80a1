"""Running the participant level: subjects in parallel, each succeeding or failing alone."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from nipype import Workflow

from qsmprep.dataset.atomic import remove_partial_files, writing
from qsmprep.dataset.derivatives import ScanRecord
from qsmprep.errors import DataError, OutputError, QsmprepError
from qsmprep.interfaces.step import fault_in
from qsmprep.networks.devices import gpu_devices
from qsmprep.workflows.graph import Job, Placement, subject_workflow
from qsmprep.workflows.pipeline import cosmos_jobs, scan_jobs, wanted
from qsmprep.workflows.plugins import WORKER_KILLED, LocalPlugin, cluster_plugin, read_plugin_file
from qsmprep.workflows.resources import available_cpus, available_memory_gb
from qsmprep.workflows.survey import Orientations, Scan, Study, Survey, Task
from qsmprep.workflows.workdir import WORKFLOW_NAME, WorkFolder

log = logging.getLogger("qsmprep")
_MOST_USEFUL_THREADS = 8
_MAIN_PROCESS_GB = 0.3
# Nipype's scheduler slows with the square of the graph, so subjects go through in batches.
_SMALLEST_BATCH = 16


def _fault(job: Job, traceback: str) -> QsmprepError:
    if fault := fault_in(traceback):
        return fault
    log.debug("%s failed:\n%s", job.node_name, traceback)
    if WORKER_KILLED in traceback:
        return QsmprepError(
            f"A worker was killed during step {job.name} of {job.task}, most often for lack of memory: "
            "run the same command again with more memory or a lower --nprocs."
        )
    if any(text in traceback for text in ("No space left", "Disk quota exceeded", "File too large")):
        return OutputError(
            f"The disk filled up during step {job.name} of {job.task}: free some space and run the same command again."
        )
    return QsmprepError(
        f"Step {job.name} failed unexpectedly on {job.source_file}: please report this with the run's log."
    )


class ParticipantRun:
    def __init__(self, study: Study, survey: Survey, on_progress: Callable[[float], None]) -> None:
        settings = study.settings
        self.study, self.survey, self._on_progress = study, survey, on_progress
        self.exit_code = DataError.exit_code if any(task.error for task in survey.tasks) else 0
        self._work = WorkFolder(settings.work_dir, study.out_dir)
        self._tasks: dict[str, dict[str, Task]] = defaultdict(dict)
        for task in survey.tasks:
            self._tasks[task.subject][task.name] = task
        self._jobs: dict[str, Job] = {}
        self._open: dict[str, set[Job]] = {}
        self._share_of_job: dict[str, float] = {}

        self._plugin, self._plugin_args = (
            read_plugin_file(settings.use_plugin) if settings.use_plugin else ("MultiProc", {})
        )
        self._cpus = (
            1 if self._plugin == "Linear" else settings.nprocs or self._plugin_args.get("n_procs") or available_cpus()
        )
        self._local = self._plugin in ("MultiProc", "LegacyMultiProc", "Linear")
        self._gpus = gpu_devices(settings.device) if self._local and study.weights else []
        scans = max(1, sum(scan.pending for scan in survey.scans))
        spare = min(_MOST_USEFUL_THREADS, max(1, self._cpus // scans)) if self._local else 1
        threads = min(settings.omp_nthreads or spare, self._cpus if self._local else math.inf)
        self._placement = Placement(int(threads), "cpu" if self._local else settings.device, bool(self._gpus))

    def run(self) -> None:
        subjects = list(self._tasks)
        size = max(_SMALLEST_BATCH, 4 * self._cpus) if self._local else len(subjects)
        for start in range(0, len(subjects), size):
            self._run_batch(subjects[start : start + size])
        self._work.tidy()

    def _wanted_jobs(self, tasks: list[Task]) -> list[Job]:
        jobs = {t.name: scan_jobs(self.study, t) for t in tasks if isinstance(t, Scan) and not t.error}
        for task in tasks:
            if isinstance(task, Orientations) and task.pending:
                jobs[task.name] = cosmos_jobs(self.study, task, [jobs[scan.name] for scan in task.scans])
        return [job for task in tasks if task.pending for job in wanted(jobs[task.name], self.study.settings.stage)]

    def _run_batch(self, subjects: list[str]) -> None:
        workflow = Workflow(WORKFLOW_NAME, base_dir=str(self._work.path))
        for rank, subject in enumerate(subjects):
            sinks = self._wanted_jobs(list(self._tasks[subject].values()))
            if not sinks:
                self._close(subject)
            elif not self._work.claim(subject):
                self.exit_code = self.exit_code or 1
                for task in self._tasks[subject].values():
                    task.error = f"Another run is at work on sub-{subject} in {self._work.path}: wait for it to end."
            else:
                self._begin(subject)
                graph, jobs = subject_workflow(subject, sinks, self._placement, rank)
                workflow.add_nodes([graph])
                self._jobs.update({job.node_name: job for job in jobs})
                self._open[subject], self._share_of_job[subject] = set(sinks), 1 / len(jobs)
        if self._jobs:
            self._execute(workflow)
            self._jobs.clear()

    def _begin(self, subject: str) -> None:
        """Until a scan is done its record says so, since its old and new outputs may be mixed."""
        folder = self.study.out_dir / f"sub-{subject}"
        with writing(folder):
            remove_partial_files(folder)
        for task in self._tasks[subject].values():
            if task.pending:
                ScanRecord(task.name, error="The run has not finished: run the same command again.").save(
                    self.study.out_dir
                )

    def _execute(self, workflow: Workflow) -> None:
        arguments: dict[str, Any] = {**self._plugin_args, "status_callback": self._on_status}
        if self._local:
            memory = self.study.settings.mem
            memory_gb = memory / 1024 if memory else arguments.get("memory_gb") or 0.9 * available_memory_gb()
            arguments.update(n_procs=self._cpus, memory_gb=max(memory_gb - _MAIN_PROCESS_GB, 0.1))
        plugin = LocalPlugin(arguments, self._gpus) if self._local else cluster_plugin(self._plugin, arguments)
        plugin.on_fault = self._on_fault
        workflow.config["execution"] = {
            "poll_sleep_duration": 0.02 if self._local else 2,
            "stop_on_first_crash": False,
            "remove_unnecessary_outputs": False,
            "create_report": False,
            "hash_method": "timestamp",
            "check_version": False,
        }
        try:
            with writing(self._work.path):
                workflow.run(plugin)
        except RuntimeError:
            # Nipype raises again, at the end, the failures that were handled as they came.
            if any(self._open.values()):
                raise

    def _on_status(self, node: Any, status: str) -> None:
        job = self._jobs[node.name]
        log.log(
            logging.INFO if status == "start" and job.threaded else logging.DEBUG,
            "%s: %s, %s",
            job.task,
            job.name,
            status,
        )
        if status == "end":
            subject = Task(job.task).subject
            self._on_progress(self._share_of_job[subject] / len(self._tasks))
            self._settle(subject, {job})

    def _on_fault(self, node: Any, traceback: str) -> None:
        job = self._jobs[node.name]
        fault, subject = _fault(job, traceback), Task(job.task).subject
        self.exit_code = max(self.exit_code, fault.exit_code)
        for name in job.dependents:
            self._tasks[subject][name].error = self._tasks[subject][name].error or str(fault)
        self._settle(subject, {sink for sink in self._open[subject] if sink.task in job.dependents})

    def _settle(self, subject: str, ended: set[Job]) -> None:
        if self._open[subject] & ended:
            self._open[subject] -= ended
            if not self._open[subject]:
                self._close(subject)

    def _close(self, subject: str) -> None:
        tasks, settings = self._tasks[subject].values(), self.study.settings
        failed = [task for task in tasks if task.error]
        try:
            for task in failed:
                ScanRecord(task.name, error=task.error).save(self.study.out_dir)
            if not settings.no_report and (failed or settings.stage == "all"):
                from qsmprep.reports.participant import write_report

                write_report(self.study.out_dir, subject)
        except QsmprepError as error:
            self.exit_code = max(self.exit_code, error.exit_code)
            for task in tasks:
                task.error = task.error or str(error)
        log.info("sub-%s %s", subject, "failed" if any(task.error for task in tasks) else "is done")
        with suppress(OSError):
            self._work.release(subject, succeeded=not failed)
