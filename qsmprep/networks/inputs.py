"""One volume's channels. This module does without PyTorch, so that a worker can read a stored input without it."""

from dataclasses import dataclass

from qsmprep.inversion.spectrum import FieldSpectrum
from qsmprep.physics.grid import Array, Grid

UNIT_PPM = 0.025


@dataclass(frozen=True)
class Features:
    """A network's input for one volume, computed in closed form. Its output is in units of `unit_ppm`."""

    channels: Array
    mask: Array
    grid: Grid
    unit_ppm: float = UNIT_PPM
    spectrum: FieldSpectrum | None = None
