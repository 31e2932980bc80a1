"""The geometry of a volume, and windows into it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

Array = NDArray[Any]
# One slice for each axis; NumPy's stubs cannot follow a tuple of slices after an ellipsis.
Box = tuple[Any, ...]

PROTON_MHZ_PER_TESLA = 42.577478518


@dataclass(frozen=True)
class Grid:
    """The geometry that volumes share.

    Attributes
    ----------
    shape : tuple of three int
    voxel_size : tuple of three float
        In mm.
    b0 : tuple of three float
        The direction of the main field, along the array's axes.
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...] = (1.0, 1.0, 1.0)
    b0: tuple[float, ...] = (0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        length = float(np.linalg.norm(self.b0))
        if not len(self.shape) == len(self.voxel_size) == len(self.b0) == 3:
            raise ValueError("a grid has three axes")
        if not (length > 0 and min(self.voxel_size) > 0):
            raise ValueError("voxel sizes must be positive and B0 must have a direction")
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        object.__setattr__(self, "voxel_size", tuple(float(v) for v in self.voxel_size))
        object.__setattr__(self, "b0", tuple(float(b) / length for b in self.b0))

    @classmethod
    def from_affine(cls, shape: Sequence[int], affine: Array, b0: Sequence[float] = (0.0, 0.0, 1.0)) -> Grid:
        """`b0` is in the world axes that the affine maps into: in scanner space it is the z axis."""
        columns = np.asarray(affine, float)[:3, :3]
        voxel_size = np.linalg.norm(columns, axis=0)
        return cls(tuple(shape[:3]), tuple(voxel_size), tuple(np.array(b0, float) @ columns / voxel_size))

    @property
    def voxel_volume(self) -> float:
        return float(np.prod(self.voxel_size))

    @property
    def b0_axis(self) -> int:
        """The array axis nearest to B0."""
        return int(np.argmax(np.abs(self.b0)))

    @property
    def tilt(self) -> float:
        """Degrees between B0 and the nearest array axis."""
        return float(np.degrees(np.arccos(min(1.0, abs(self.b0[self.b0_axis])))))

    def with_shape(self, shape: Sequence[int]) -> Grid:
        return replace(self, shape=tuple(shape))

    def coordinates(self) -> list[Array]:
        """Broadcastable positions in mm from the centre of the volume."""
        axes = [(np.arange(n) - (n - 1) / 2) * v for n, v in zip(self.shape, self.voxel_size, strict=True)]
        return list(np.meshgrid(*(a.astype(np.float32) for a in axes), indexing="ij", sparse=True))


def bounding_box(mask: Array) -> Box:
    spans = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    if not spans[0].size:
        raise ValueError("the mask is empty")
    return tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)


def fast_size(size: int, multiple: int = 1) -> int:
    """The next size that is a multiple and that the FFT takes quickly."""
    return multiple * int(next_fast_len(-(-size // multiple)))


@dataclass(frozen=True)
class Window:
    """A mask's bounding box, centred in a zero margin that keeps periodic copies apart."""

    outer: Grid
    grid: Grid
    source: Box
    target: Box

    @classmethod
    def around(cls, mask: Array, grid: Grid, margin_mm: float, multiple: int = 1) -> Window:
        source = bounding_box(mask)
        sizes = [span.stop - span.start for span in source]
        # The tolerance keeps a header's rounding from changing the size, and with it the result.
        margins = [int(np.ceil(margin_mm / voxel - 1e-3)) for voxel in grid.voxel_size]
        shape = [fast_size(n + 2 * m, multiple) for n, m in zip(sizes, margins, strict=True)]
        target = tuple(slice((t - n) // 2, (t - n) // 2 + n) for n, t in zip(sizes, shape, strict=True))
        return cls(grid, grid.with_shape(shape), source, target)

    def cut(self, volume: Array) -> Array:
        inner = np.zeros(volume.shape[:-3] + self.grid.shape, volume.dtype)
        inner[(..., *self.target)] = volume[(..., *self.source)]
        return inner

    def view(self, volume: Array) -> Array:
        """For a volume that counts only inside the mask. Where the margin fits, it is the volume's own, and no copy."""
        starts = [source.start - target.start for source, target in zip(self.source, self.target, strict=True)]
        box: Box = tuple(slice(start, start + size) for start, size in zip(starts, self.grid.shape, strict=True))
        fits = all(span.start >= 0 and span.stop <= size for span, size in zip(box, self.outer.shape, strict=True))
        return volume[(..., *box)] if fits else self.cut(volume)

    def paste(self, volume: Array) -> Array:
        outer = np.zeros(volume.shape[:-3] + self.outer.shape, volume.dtype)
        outer[(..., *self.source)] = volume[(..., *self.target)]
        return outer
