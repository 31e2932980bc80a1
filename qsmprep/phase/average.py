"""Echo combination by averaging local fields."""

from collections.abc import Callable, Sequence

import numpy as np

from qsmprep.phase.fieldmap import echo_field, echo_weights
from qsmprep.physics.grid import Array, Grid


def average_local_fields(
    magnitude: Array,
    phase: Array,
    echo_times: Sequence[float],
    frequency_mhz: float,
    mask: Array,
    grid: Grid,
    unwrap: str,
    guide: Array,
    remove: Callable[[Array], tuple[Array, Array]],
) -> tuple[Array, Array]:
    """The papers' way: each echo is unwrapped, scaled and cleared of background before they are averaged.

    Each is unwrapped about `guide`, a rough total field, because near the sinuses a late echo turns by
    more than pi from voxel to voxel.
    """
    average, valid = np.zeros(grid.shape, np.float32), mask
    for echo, time, weight in zip(phase, echo_times, echo_weights(magnitude, echo_times), strict=True):
        expected = guide * np.float32(2 * np.pi * frequency_mhz * time)
        field = guide + echo_field(echo - expected, time, frequency_mhz, mask, grid, unwrap)
        local, valid = remove(field)
        average += weight * local
    return average, valid
