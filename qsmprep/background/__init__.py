"""Background field removal. Each method returns the local field and the mask where it holds."""

from collections.abc import Sequence

from qsmprep.background.ringing import blurred, ringing_axes, sharpened
from qsmprep.errors import DataError
from qsmprep.methods import BACKGROUND
from qsmprep.physics.grid import Array, Grid


def remove_background(
    field: Array,
    mask: Array,
    grid: Grid,
    method: str = "vsharp",
    noise: Array | None = None,
    ringing: Sequence[int] | None = None,
) -> tuple[Array, Array]:
    """The local field (ppm) of a total field (ppm), and the smaller mask where it is valid.

    `ringing` names the axes along which the field rings; by default they are found from it.
    """
    valid = mask.astype(bool)
    axes = ringing_axes(field, valid) if ringing is None else ringing
    local, valid = blurred(field, valid, axes)
    if valid.any():
        local, valid = BACKGROUND[method].load()(local, valid, grid, noise)
    if not valid.any():
        raise DataError(f"the mask is too thin for {method}, which needs at least three slices of brain")
    return sharpened(local, valid, grid, axes) if axes else local, valid
