"""Nipype's schedulers, adapted: a device for each GPU node, and no hang when a worker is killed."""

import gc
import os
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from qsmprep.dataset.text import read_text
from qsmprep.errors import UsageError
from qsmprep.workflows.workers import new_pool

WORKER_KILLED = "qsmprep-worker-killed"


class _ReportsFaults:
    """Passes each failure to the run's `on_fault`, in place of a crash file."""

    plugin_args: dict[str, Any]
    on_fault: Any

    def _report_crash(self, node: Any, result: Any = None) -> str:
        self.on_fault(node, "".join(result["traceback"]))
        return "the run's log"


class LocalPlugin(_ReportsFaults, MultiProcPlugin):
    def __init__(self, plugin_args: dict[str, Any], gpus: list[str]) -> None:
        super().__init__({**plugin_args, "n_gpu_procs": len(gpus), "raise_insufficient": False})
        self.pool = new_pool(self.processors)
        self._free_gpus, self._gpu_of_task = list(gpus), dict[int, str]()
        self._last_state: tuple[int, int] | None = None

    def _prerun_check(self, graph: Any) -> None:
        # Nipype collects garbage at every submission, which takes long with all our libraries loaded.
        gc.freeze()

    def _postrun_check(self) -> None:
        gc.unfreeze()
        self.pool.shutdown(cancel_futures=True)

    def _sort_jobs(self, jobids: Any, scheduler: Any = None) -> list[int]:
        """Finish one subject before starting another, so that few have intermediate files at a time."""
        return sorted(jobids, key=lambda job: self.procs[job].priority)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        state = int(self.proc_done.sum()), int(self.proc_pending.sum())
        if state != self._last_state:
            self._last_state = state
            super()._send_procs_to_workers(updatehash, graph)

    def _submit_job(self, node: Any, updatehash: bool = False) -> int:
        if node.is_gpu_node():
            node.inputs.device = self._free_gpus.pop(0)
        try:
            task = super()._submit_job(node, updatehash)
        except BrokenProcessPool:
            self.pool = new_pool(self.processors)
            task = super()._submit_job(node, updatehash)
        if node.is_gpu_node():
            self._gpu_of_task[task] = node.inputs.device
        return int(task)

    def _async_callback(self, args: Future[Any]) -> None:
        """`_get_result` asks the future itself, since a callback's exception would be lost."""

    def _get_result(self, taskid: int) -> dict[str, Any] | None:
        future = self._task_obj[taskid]
        if not future.done():
            return None
        if error := future.exception():
            return {
                "result": None,
                "traceback": [WORKER_KILLED if isinstance(error, BrokenProcessPool) else repr(error)],
            }
        return dict(future.result())

    def _clear_task(self, taskid: int) -> None:
        super()._clear_task(taskid)
        if taskid in self._gpu_of_task:
            self._free_gpus.append(self._gpu_of_task.pop(taskid))


def read_plugin_file(path: Path) -> tuple[str, dict[str, Any]]:
    import yaml

    try:
        content = yaml.safe_load(read_text(path, UsageError))
        name, arguments = str(content["plugin"]), dict(content.get("plugin_args") or {})
    except (yaml.YAMLError, KeyError, TypeError, ValueError) as error:
        raise UsageError(f"{path} is not a plugin file: write YAML with the keys plugin and plugin_args.") from error
    # Graph plugins return before anything has run, so no report or exit code could be given.
    if not hasattr(plugins, f"{name}Plugin") or "Graph" in name or name in ("CondorDAGMan", "SomaFlow", "Debug"):
        raise UsageError(f"{path} names the plugin {name}: use MultiProc, Linear, SLURM, SGE, PBS, LSF, OAR or Condor.")
    return name, arguments


def cluster_plugin(name: str, arguments: dict[str, Any]) -> Any:
    # Nipype names its jobs after it.
    os.environ.setdefault("LOGNAME", "qsmprep")
    base = getattr(plugins, f"{name}Plugin")
    return type(base.__name__, (_ReportsFaults, base), {})(plugin_args=arguments)
