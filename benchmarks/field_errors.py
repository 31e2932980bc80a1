"""Which departures from the dipole model matter: python benchmarks/field_errors.py [METHOD ...]

The first table adds each of the simulator's field errors alone to one head. The second sets their sum beside what
COSMOS leaves unexplained in the real field, scale by scale.
"""

import sys
from itertools import pairwise

import numpy as np
from harness import row
from inversions import UNSEEN_SEED
from real_head import challenge
from scipy import ndimage

from qsmprep import api
from qsmprep.inversion.scores import nrmse
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.fourier import squared_frequency, to_spectrum
from qsmprep.simulation.field_errors import FIELD_ERRORS
from qsmprep.simulation.head import make_head

GRID = api.Grid((160, 192, 160))
NOISE_PPM = 0.0035
CYCLES_PER_MM = (0.02, 0.04, 0.08, 0.16, 0.3, 0.4, 0.5, 1)
CONE = 0.05


def by_scale(field: np.ndarray, chi: np.ndarray, mask: np.ndarray, grid: api.Grid) -> tuple[list[float], list[float]]:
    """The field's error on the cone, as the ppb of white noise that match it, and its slope against the map's field."""
    taper = ndimage.gaussian_filter(ndimage.binary_erosion(mask, iterations=5).astype(np.float32), 2)
    measured, sources = (to_spectrum((v - v[mask].mean()) * taper) / np.linalg.norm(taper) for v in (field, chi))
    kernel, frequency = dipole_kernel(grid), np.sqrt(squared_frequency(grid))
    own, errors, slopes = kernel * sources, [], []
    for low, high in pairwise(CYCLES_PER_MM):
        band = (frequency >= low) & (frequency < high)
        errors.append(1000 * np.sqrt(np.mean(np.abs(measured - own)[band & (np.abs(kernel) < CONE)] ** 2)))
        slopes.append(np.vdot(own[band], measured[band]).real / np.vdot(own[band], own[band]).real)
    return errors, slopes


def main(methods: list[str]) -> None:
    rng = np.random.default_rng(UNSEEN_SEED)
    head = make_head(GRID, rng)
    mask, chi = head.brain, (head.chi - head.chi[head.brain].mean()) * head.brain
    clean = api.forward_field(chi, GRID)
    errors = {name: error(head, GRID, rng) for name, error in FIELD_ERRORS.items()}
    errors["thermal noise"] = rng.normal(0, NOISE_PPM, GRID.shape)
    errors = {"none": np.zeros(GRID.shape), **errors, "all": sum(errors.values())}
    row("error", "SD (ppb)", *methods)
    for name, error in errors.items():
        maps = (api.invert(clean + error, mask, GRID, method).chi for method in methods)
        row(name, 1000 * error[mask].std(), *(nrmse(found, chi, mask) for found in maps))

    scored = challenge("scored_mask") > 0
    real_grid = api.Grid(scored.shape, (1.0625, 1.0625, 1.0714))
    real_errors, slopes = by_scale(challenge("field"), challenge("cosmos_half"), scored, real_grid)
    row("from cycles per mm", *CYCLES_PER_MM[:-1])
    row("simulated error", *by_scale(clean + errors["all"], chi, mask, GRID)[0])
    row("real error", *real_errors)
    row("real field against COSMOS's", *(f"{slope:.2f}" for slope in slopes))


if __name__ == "__main__":
    main(sys.argv[1:] or ["deepqsm"])
