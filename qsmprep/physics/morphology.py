"""Mask operations, fast enough to call freely on whole volumes."""

import numpy as np

from qsmprep.physics.components import Components
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.separable import along_axes, gaussian_factors


def erode(mask: Array, steps: int = 1) -> Array:
    """Drop voxels with a face on the outside; the array's edge counts as outside."""
    for _ in range(steps):
        kept = mask.copy()
        for axis in range(3):
            source, out = np.moveaxis(mask, axis, 0), np.moveaxis(kept, axis, 0)
            out[1:] &= source[:-1]
            out[:-1] &= source[1:]
            out[0] = out[-1] = False
        mask = kept
    return mask


def dilate(mask: Array, steps: int = 1) -> Array:
    for _ in range(steps):
        grown = mask.copy()
        for axis in range(3):
            source, out = np.moveaxis(mask, axis, 0), np.moveaxis(grown, axis, 0)
            out[1:] |= source[:-1]
            out[:-1] |= source[1:]
        mask = grown
    return mask


def largest_component(mask: Array) -> Array:
    parts = Components(mask)
    return parts.only(int(parts.sizes.argmax())) if len(parts.sizes) > 1 else mask


def fill_holes(mask: Array) -> Array:
    outside = Components(np.pad(~mask, 1, constant_values=True)).only(0)
    return ~outside[1:-1, 1:-1, 1:-1]


def smooth(volume: Array, grid: Grid, sigma_mm: float, to_faces: bool = False) -> Array:
    """Gaussian blur with zeros outside or, `to_faces`, of the array alone. The cost does not grow with the width."""
    if np.iscomplexobj(volume):
        return smooth(volume.real, grid, sigma_mm, to_faces) + 1j * smooth(volume.imag, grid, sigma_mm, to_faces)
    axes = zip(volume.shape, grid.voxel_size, strict=True)
    down, up = zip(*(gaussian_factors(size, float(sigma_mm / voxel), to_faces) for size, voxel in axes), strict=True)
    return along_axes(along_axes(volume, down), up)


def smooth_inside(volume: Array, weight: Array, grid: Grid, sigma_mm: float) -> Array:
    """The weighted local mean, which also extends a little beyond where the weight ends."""
    support = smooth(weight, grid, sigma_mm)
    mean = smooth(volume * weight, grid, sigma_mm)
    mean /= np.maximum(support, 1e-6 * support.max() + 1e-30, out=support)
    return mean


def continued(volume: Array, mask: Array, grid: Grid) -> Array:
    """Carried a little beyond the mask, so that interpolation does not mix in its zeros."""
    return np.where(mask, volume, smooth_inside(volume, mask, grid, max(grid.voxel_size)) * dilate(mask, 3))


def distance_to(mask: Array, grid: Grid, limit_mm: float) -> Array:
    """In mm: exact up to the limit, and somewhere above it beyond. The cost grows with the limit in voxels."""
    squared = np.where(mask, 0.0, np.inf)
    for voxel in grid.voxel_size:
        nearest = squared.copy()
        for step in range(1, min(int(limit_mm / voxel + 1e-6) + 1, len(squared))):
            farther = squared + (step * voxel) ** 2
            np.minimum(nearest[step:], farther[:-step], out=nearest[step:])
            np.minimum(nearest[:-step], farther[step:], out=nearest[:-step])
        squared = np.ascontiguousarray(np.moveaxis(nearest, 0, -1))
    return np.sqrt(squared)


def within(mask: Array, grid: Grid, reach_mm: float) -> Array:
    """The voxels no farther than this from the mask."""
    return distance_to(mask, grid, reach_mm) <= reach_mm


def opened(mask: Array, grid: Grid, radius_mm: float) -> Array:
    """The parts into which a ball of this radius fits. The array's own faces do not stop it."""
    centres = ~within(~mask, grid, radius_mm)
    return within(centres, grid, radius_mm + min(grid.voxel_size) / 2) & mask


def _outermost(mask: Array) -> Array:
    """The voxels that are first or last in their row along every axis, as each corner of the convex hull is."""
    result = mask.copy()
    for axis, size in enumerate(mask.shape):
        position = np.arange(size).reshape([-1 if other == axis else 1 for other in range(3)])
        first, from_end = (rows.argmax(axis, keepdims=True) for rows in (mask, np.flip(mask, axis)))
        result &= (position == first) | (position == size - 1 - from_end)
    return result


def depth_in_hull(mask: Array, where: Array, grid: Grid, flat_faces: bool = True) -> Array:
    """In mm below the mask's convex hull, in the voxels `where`; negative outside it and elsewhere.

    Without `flat_faces`, those parallel to the array's own faces, as a slab's cuts are, do not count.
    """
    from scipy.spatial import ConvexHull, QhullError

    depth = np.full(mask.shape, -1, np.float32)
    try:
        faces = ConvexHull(np.argwhere(_outermost(mask)) * grid.voxel_size).equations.astype(np.float32)
    except (QhullError, ValueError):
        return depth
    faces = faces if flat_faces else faces[np.abs(faces[:, :3]).max(axis=1) < 0.9999]
    points = (np.argwhere(where) * grid.voxel_size).astype(np.float32)
    heights, inside = np.full(len(points), -np.inf, np.float32), np.arange(len(points))
    for part in np.array_split(faces, 1 + len(faces) // 40):
        above = part[:, :3] @ points[inside].T
        above += part[:, 3:]
        heights[inside] = np.maximum(heights[inside], above.max(0, initial=-np.inf))
        inside = inside[heights[inside] < 0.01]
    depth[where] = 0.01 - heights
    return depth
