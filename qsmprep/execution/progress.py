"""How far a run has come, and when each scan that is under way will end."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from qsmprep.workflows.nodes import StageNode

_SHORTEST_COMPUTED_SECONDS = 0.05


@dataclass
class ScanProgress:
    """Effort is in the unit of `Needs.effort`, and times are those of the tracker's clock."""

    effort: float = 0.0
    done: float = 0.0
    cached: float = 0.0
    started: float | None = None
    ends: float | None = None


class Tracker:
    """A scan is expected to go on at its own pace so far, which allows for its size, the machine and other scans."""

    def __init__(self, tasks: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._tasks, self._clock = max(tasks, 1), clock
        self._scans: dict[str, ScanProgress] = {}
        self._running: dict[StageNode, float] = {}

    def expect(self, nodes: Iterable[StageNode]) -> None:
        for node in nodes:
            self._scans.setdefault(node.task, ScanProgress()).effort += node.needs.effort

    def start(self, node: StageNode) -> None:
        scan, self._running[node] = self._scans[node.task], self._clock()
        if scan.started is None:
            scan.started = self._running[node]

    def end(self, node: StageNode) -> float:
        """Returns the step's seconds."""
        scan, now = self._scans[node.task], self._clock()
        scan.done += node.needs.effort
        if (seconds := now - self._running.pop(node, now)) < _SHORTEST_COMPUTED_SECONDS:
            scan.cached += node.needs.effort
        if scan.started is not None and scan.done > scan.cached:
            scan.ends = now + (now - scan.started) * (scan.effort - scan.done) / (scan.done - scan.cached)
        return seconds

    def seconds_spent(self, name: str) -> float | None:
        """Since the scan's first step began. None if it has no step in this run."""
        if not (scan := self._scans.get(name)):
            return None
        return 0.0 if scan.started is None else self._clock() - scan.started

    def drop(self, nodes: Iterable[StageNode]) -> None:
        """Steps that will not run, since one before them has failed."""
        for node in nodes:
            scan = self._scans[node.task]
            scan.done = scan.effort

    @property
    def share_done(self) -> float:
        return sum(min(scan.done / scan.effort, 1) for scan in list(self._scans.values())) / self._tasks

    def under_way(self) -> dict[str, tuple[float, float | None]]:
        """Each such scan's share done, and the seconds that it has left, once those can be told."""
        return {
            name: (scan.done / scan.effort, None if scan.ends is None else max(scan.ends - self._clock(), 0))
            for name, scan in list(self._scans.items())
            if scan.started is not None and scan.done < scan.effort
        }
