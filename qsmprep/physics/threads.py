"""Independent pieces of one step on that step's share of the cores. NumPy, SciPy and zlib release the GIL."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

from qsmprep.physics.fourier import thread_count
from qsmprep.physics.grid import Array

Item = TypeVar("Item")
First = TypeVar("First")
Second = TypeVar("Second")
_NAME = "qsmprep-step"
_SLAB_VOXELS = 2**18


def each(function: Callable[[Item], First], items: Iterable[Item], threads: int | None = None) -> list[First]:
    """As `list(map(function, items))`, whose first error it raises too."""
    threads = threads or thread_count()
    if threads == 1 or threading.current_thread().name.startswith(_NAME):
        return list(map(function, items))
    with ThreadPoolExecutor(threads, _NAME) as pool:
        return list(pool.map(function, items))


def pointwise(function: Callable[[Array], Array], volume: Array, out: Array) -> Array:
    """As `out[:] = function(volume)`, in slabs that stay in the processor's cache."""
    step = max(1, _SLAB_VOXELS // volume[0].size)

    def fill(start: int) -> None:
        out[start : start + step] = function(volume[start : start + step])

    each(fill, range(0, len(volume), step))
    return out


def side_by_side(first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    calls: list[Callable[[], Any]] = [first, second]
    return cast("tuple[First, Second]", tuple(each(lambda call: call(), calls)))
