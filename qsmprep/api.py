"""The public Python API. These names keep working in every later release; all other modules are internal.

Arrays are NumPy volumes on one `Grid`, fields and susceptibility are in ppm, and times in seconds.
"""

from pathlib import Path

import numpy as np

from qsmprep.background import remove_background
from qsmprep.errors import QsmprepError
from qsmprep.inversion import Inversion, solve
from qsmprep.inversion.scores import score
from qsmprep.masking.bet import bet
from qsmprep.masking.quality import reliable_mask
from qsmprep.methods import DEFAULT_INVERSION
from qsmprep.phase.fieldmap import FieldMap, fit_field
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.problem import Problem

__all__ = [
    "FieldMap",
    "Grid",
    "Inversion",
    "QsmprepError",
    "bet",
    "fit_field",
    "forward_field",
    "invert",
    "reliable_mask",
    "remove_background",
    "score",
]


def invert(
    field: Array,
    mask: Array,
    grid: Grid,
    method: str = DEFAULT_INVERSION,
    *,
    magnitude: Array | None = None,
    noise: Array | None = None,
    weights: Path | str | None = None,
    device: str = "cpu",
) -> Inversion:
    """Susceptibility from a local field, by any method of `--inversion`."""
    inside = np.asarray(mask, bool)
    guides = (None if volume is None else np.asarray(volume, np.float32) for volume in (magnitude, noise))
    problem = Problem(np.where(inside, field, 0).astype(np.float32), inside, grid, *guides)
    return solve(problem, method, Path(weights) if weights else None, device)
