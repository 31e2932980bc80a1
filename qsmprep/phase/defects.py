"""Signs that a phase image has been altered on its way from the scanner."""

import numpy as np

from qsmprep.masking.intensity import object_radius
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import dilate, erode, smooth

_FILTERED_RATIO = 0.3


def alternating_axes(magnitude: Array, phase: Array) -> list[int]:
    """Axes along which neighbours are nearer to opposite phase than to equal."""
    axes = []
    for axis in range(3):
        weight, angle = (np.moveaxis(volume, axis, 0)[:, ::3, ::3] for volume in (magnitude, phase))
        pairs = weight[1:].astype(float) * weight[:-1]
        if (pairs * np.cos(np.diff(angle, axis=0))).sum() < -0.3 * pairs.sum():
            axes.append(axis)
    return axes


def undo_alternation(phase: Array, axis: int) -> Array:
    restored = phase.copy()
    np.moveaxis(restored, axis, 0)[1::2] += np.float32(np.pi)
    return restored


def constant_fill(magnitude: Array, phase: Array) -> Array:
    """Regions with signal whose phase is one and the same number in every echo."""
    flat = magnitude[0] > 0
    for echo in phase:
        flat[1:] &= echo[1:] == echo[:-1]
    solid = erode(flat)
    if not solid.any():
        return solid
    fill = np.median(phase[0][solid])
    filled = (phase == fill).all(axis=0)
    return dilate(erode(filled), 3) & filled & (magnitude[0] > 0)


def looks_high_pass_filtered(magnitude: Array, phase: Array, grid: Grid) -> bool:
    """Homodyne filtering leaves fine detail but nothing broad, whereas any real field is strongest at large scales."""
    strides = [max(1, round(min(grid.shape[i] / 16, max(grid.shape) / 100))) for i in range(3)]
    every = tuple(slice(None, None, stride) for stride in strides)
    magnitude, phase = magnitude[every], phase[every]
    grid = Grid(magnitude.shape, tuple(np.multiply(grid.voxel_size, strides)))
    tissue = magnitude > 0.3 * np.percentile(magnitude, 98)
    if tissue.sum() < 500:
        return False
    broad_mm = object_radius(tissue, grid) / 7
    phasor = np.exp(1j * phase) * tissue
    broad, fine = (np.angle(smooth(phasor, grid, mm))[tissue] for mm in (broad_mm, broad_mm / 6))
    broad_level = np.median(np.abs(broad))
    return bool(broad_level < min(0.1, _FILTERED_RATIO * np.median(np.abs(fine - broad))))
