"""Random fields and random vessels."""

import numpy as np
from scipy import ndimage

from qsmprep.physics.grid import Array, Grid


def smooth_noise(grid: Grid, scale_mm: float | Array, rng: np.random.Generator) -> Array:
    """A Gaussian field of unit variance, correlated over `scale_mm` (one value, or one per axis)."""
    bases = []
    for size, voxel, scale in zip(grid.shape, grid.voxel_size, np.broadcast_to(scale_mm, 3), strict=True):
        width = max(scale / voxel, 0.3)
        knots = np.arange(-2 * width, size + 2 * width, max(1.3 * width, 1.0))
        distance = (np.arange(size) - (knots if width > 0.77 else np.round(knots))[:, None]) / width
        basis = np.exp(-0.5 * distance**2) * (np.abs(distance) < 5)
        bases.append((basis / np.linalg.norm(basis, axis=0)).astype(np.float32))
    field = rng.standard_normal([len(basis) for basis in bases], np.float32)
    for basis in bases:
        field = np.tensordot(field, basis, axes=(0, 0))
    return field


def random_vessels(
    grid: Grid, seeds: Array, count: int, radius_mm: float, length_mm: float, rng: np.random.Generator
) -> Array:
    """The share of each voxel taken by wandering tubes that start where `seeds` is true."""
    voxel = np.array(grid.voxel_size)
    candidates = np.flatnonzero(seeds)
    if not (candidates.size and count):
        return np.zeros(grid.shape, np.float32)
    step = 0.4 * voxel.min()
    steps = int(length_mm / step)
    starts = np.stack(np.unravel_index(rng.choice(candidates, count), grid.shape), axis=1)
    turns = rng.normal(0, 0.22 * np.sqrt(step), (count, steps, 3)).cumsum(axis=1)
    heading = rng.normal(size=(count, 1, 3)) + turns
    heading /= np.linalg.norm(heading, axis=2, keepdims=True)
    points = (starts[:, None] + heading.cumsum(axis=1) * step / voxel).reshape(-1, 3)
    radii = radius_mm * rng.uniform(0.5, 1.3, (count, 1)) * np.linspace(1.1, 0.6, steps)
    shares = (np.pi * radii**2 * step / grid.voxel_volume).ravel()

    # Jitter spreads each step over the voxels that the tube crosses.
    repeats = 6
    jittered = np.rint(points + rng.uniform(-0.35, 0.35, (repeats, *points.shape))).astype(int)
    inside = ((jittered >= 0) & (jittered < grid.shape)).all(axis=2)
    flat = np.ravel_multi_index(tuple(jittered[inside].T), grid.shape)
    weights = np.broadcast_to(shares / repeats, inside.shape)[inside]
    tubes = np.bincount(flat, weights, seeds.size).reshape(grid.shape).astype(np.float32)
    if radius_mm > 0.6 * voxel.min():
        tubes = ndimage.gaussian_filter(tubes, 0.55 * radius_mm / voxel, truncate=2.5)
    return np.minimum(tubes, 1)
