"""Background field removal. Each method returns the local field and the mask where it holds."""

from qsmprep.errors import DataError
from qsmprep.methods import BACKGROUND
from qsmprep.physics.grid import Array, Grid


def remove_background(
    field: Array, mask: Array, grid: Grid, method: str = "vsharp", noise: Array | None = None
) -> tuple[Array, Array]:
    """The local field (ppm) of a total field (ppm), and the smaller mask where it is valid."""
    local, valid = BACKGROUND[method].load()(field, mask.astype(bool), grid, noise)
    if not valid.any():
        raise DataError(f"the mask is too thin for {method}, which needs at least three slices of brain")
    return local, valid
