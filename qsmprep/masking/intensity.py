"""Masks and corrections that need only the magnitude's intensities."""

import numpy as np

from qsmprep.errors import ScanError
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import fill_holes, largest_component, smooth_inside


def root_sum_of_squares(magnitude: Array) -> Array:
    return np.sqrt(np.einsum("e...,e...->...", magnitude, magnitude))


def robust_range(magnitude: Array) -> tuple[float, float]:
    sample = magnitude.ravel()[:: 1 + 2 * (magnitude.size // 1_000_000)]
    low, high = np.percentile(sample, (2, 98))
    if high <= low:
        high = magnitude.max()
    if high <= low:
        raise ScanError("the magnitude is the same everywhere, so no brain can be found in it")
    return float(low), float(high)


def foreground(magnitude: Array, level: float = 0.1) -> Array:
    low, high = robust_range(magnitude)
    return magnitude > low + level * (high - low)


def object_radius(mask: Array, grid: Grid) -> float:
    """The radius in mm of a disc as large as the largest cross-section, which a thin slab keeps too."""
    ones = np.asarray(mask, bool).view(np.uint8)
    rows, columns = ones.sum(axis=0, dtype=np.uint16), ones.sum(axis=1, dtype=np.uint16)
    counts = columns.sum(axis=1), rows.sum(axis=1), rows.sum(axis=0)
    areas = [count.max() * grid.voxel_volume / voxel for count, voxel in zip(counts, grid.voxel_size, strict=True)]
    return float(np.sqrt(max(areas) / np.pi))


def is_human_sized(mask: Array, grid: Grid) -> bool:
    return 45 < object_radius(mask, grid) < 95


def flatten_bias(magnitude: Array, grid: Grid, share_of_radius: float = 0.2) -> Array:
    """Divide out the receive field: the bright tissue's level, smoothed over that share of the object's radius."""
    tissue = foreground(magnitude)
    sigma_mm = object_radius(tissue, grid) * share_of_radius
    flattened = magnitude
    for _ in range(2):
        level = smooth_inside(flattened, tissue, grid, sigma_mm)
        flattened = flattened / np.maximum(level, 0.2 * float(flattened[tissue].mean()))
        tissue = flattened > 0.55
    return flattened


def threshold_mask(magnitude: Array, grid: Grid) -> Array:
    """The largest object above Otsu's threshold, holes filled: for phantoms and ex vivo samples.

    The threshold is capped, since with no air in view Otsu would split the tissue.
    """
    from skimage.filters import threshold_otsu

    flattened = np.minimum(flatten_bias(magnitude, grid), 1.5)
    return fill_holes(largest_component(flattened > min(threshold_otsu(flattened.ravel()), 0.6)))
