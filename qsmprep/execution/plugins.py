"""Nipype's schedulers, adapted: a device for each GPU node, and no hang when a worker is killed."""

import gc
import os
import threading
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from nipype.pipeline import plugins
from nipype.pipeline.plugins.multiproc import MultiProcPlugin

from qsmprep.dataset.text import read_text
from qsmprep.errors import UsageError
from qsmprep.execution.graphs import places_in_queue
from qsmprep.execution.workers import load, new_pool
from qsmprep.workflows.nodes import StageNode


class _Worker:
    """One process, which is started when it is first needed and again if it dies."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self.loaded: set[str] = set()

    def submit(self, modules: Collection[str], function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        self._pool = self._pool or new_pool(1)
        try:
            running = self._pool.submit(_after_loading, tuple(modules), function, *arguments)
        except BrokenProcessPool:
            self._pool, self.loaded = None, set()
            return self.submit(modules, function, *arguments)
        self.loaded.update(modules)
        return running

    def shutdown(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


def _after_loading(modules: Iterable[str], function: Callable[..., Any], *arguments: Any) -> Any:
    load(modules)
    return function(*arguments)


def _libraries(node: Any) -> tuple[str, ...]:
    return node.needs.libraries if isinstance(node, StageNode) else ()


class _Workers:
    """Takes the place of MultiProc's executor. A worker that dies fails only its own step.

    A step goes to a worker that has its libraries already. Where scans have cores to spare, one loads them ahead,
    from the second step on: reading keeps all its cores busy, and the steps after it do not.
    """

    def __init__(self, size: int, gpus: list[str]) -> None:
        self._all, self._free_gpus = [_Worker() for _ in range(size)], list(gpus)
        self._idle, self._ahead = list(self._all), list[str]()
        self._step_ended = threading.Event()

    def wait(self) -> None:
        """Until a step ends, or for a second."""
        self._step_ended.wait(1)
        self._step_ended.clear()

    def load_ahead(self, modules: Iterable[str]) -> None:
        self._ahead = list(dict.fromkeys(modules)) if len(self._all) > 1 else []

    def only_busy_ones_have(self, modules: Collection[str]) -> bool:
        having = [worker for worker in self._all if worker.loaded.issuperset(modules)]
        return bool(having) and not any(worker in self._idle for worker in having)

    def submit(self, run_node: Callable[..., Any], node: Any, updatehash: bool, taskid: int) -> Future[Any]:
        gpu, needed = self._free_gpus.pop(0) if node.is_gpu_node() else None, _libraries(node)
        if gpu:
            node.inputs.device = gpu
        worker = min(self._idle, key=lambda w: (len(set(needed) - w.loaded), len(w.loaded), self._all.index(w)))
        self._idle.remove(worker)
        running = worker.submit(needed, run_node, node, updatehash, taskid)
        if self._ahead and self._idle and node.n_procs > 1 and taskid > 1:
            self._idle[-1].submit(self._ahead, int)
            self._ahead = []
        answer: Future[Any] = Future()

        def report(ended: Future[Any]) -> None:
            self._idle.append(worker)
            if gpu:
                self._free_gpus.append(gpu)
            try:
                answer.set_result(ended.result())
            except BaseException as error:
                answer.set_result({"result": None, "traceback": [repr(error)], "taskid": taskid})
            self._step_ended.set()

        running.add_done_callback(report)
        return answer

    def shutdown(self) -> None:
        for worker in self._all:
            worker.shutdown()


class LocalPlugin(MultiProcPlugin):
    def __init__(self, plugin_args: dict[str, Any], gpus: list[str]) -> None:
        super().__init__({**plugin_args, "n_gpu_procs": len(gpus), "raise_insufficient": False})
        self.pool = _Workers(self.processors, gpus)

    def run(self, graph: Any, config: dict[str, Any], updatehash: bool = False) -> None:
        self._places = places_in_queue(graph)
        self.pool.load_ahead(name for node in self._places for name in _libraries(node))
        # Nipype collects garbage at every poll, which takes long with all our libraries loaded.
        gc.freeze()
        try:
            super().run(graph, config, updatehash)
        finally:
            gc.unfreeze()

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Where nothing could be started, nothing changes before a step ends, and polling would only take a core."""
        started = self.proc_done.sum()
        super()._send_procs_to_workers(updatehash, graph)
        if self.pending_tasks and self.proc_done.sum() == started:
            self.pool.wait()

    def _sort_jobs(self, jobids: Any, scheduler: Any = None) -> list[int]:
        """A step whose libraries only a busy worker has lets its task's other steps go first."""

        def place(job: int) -> tuple[int, bool, int]:
            task, step = self._places.get(self.procs[job], (-1, -1))
            return task, self.pool.only_busy_ones_have(_libraries(self.procs[job])), step

        return sorted(jobids, key=place)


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
    return getattr(plugins, f"{name}Plugin")(plugin_args=arguments)
