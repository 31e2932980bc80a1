"""Where the field can be trusted, and how much."""

import numpy as np

from qsmprep.errors import DataError
from qsmprep.physics.differences import gradient
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import dilate, erode, fill_holes, largest_component, smooth_inside

_NOISE_LIMIT = 4.0
_STEP_LIMIT_PPM = 0.3


def reliable_mask(brain: Array, field: Array, noise: Array, grid: Grid) -> Array:
    """The brain less noisy or torn phase that reaches its surface. Voids inside are kept, to be down-weighted."""
    brain = brain.astype(bool, copy=False)
    precision = np.divide(1, noise, out=np.zeros_like(noise), where=brain)
    median = np.median(precision[brain])
    # Against the regional level, so that a receive field's falloff is not taken for bad phase.
    usual = np.clip(smooth_inside(precision, brain, grid, 20.0), 0.4 * median, median)
    good = brain & (precision * _NOISE_LIMIT > usual)
    steps = np.abs(gradient(field, Grid(grid.shape)))
    for axis, voxel in enumerate(grid.voxel_size):
        torn = (steps[axis] > _STEP_LIMIT_PPM * max(voxel, 1.0)) & good & np.roll(good, -1, axis)
        good &= ~(torn | np.roll(torn, 1, axis))
    # Closing seals the vessels that would otherwise open a void to the outside.
    sealed = ~dilate(~dilate(good)) & erode(brain) | good
    mask = dilate(erode(fill_holes(sealed))) & brain
    if not mask.any():
        raise DataError("no part of the brain mask has usable phase")
    return largest_component(mask)
