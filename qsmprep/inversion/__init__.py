"""Dipole inversion: from a local field to susceptibility."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsmprep.errors import DataError, UsageError
from qsmprep.methods import DEFAULT_INVERSION, INVERSION, SOLVERS
from qsmprep.networks.devices import first_device
from qsmprep.networks.registry import shipped_weights
from qsmprep.networks.weightfile import load_network, read_header
from qsmprep.physics.grid import Array
from qsmprep.physics.problem import Problem

_FEWEST_VOXELS = 64


@dataclass(frozen=True)
class Inversion:
    """`chi` is in ppm with zero mean in the mask; `field_residual` is the share of the field's RMS left unexplained."""

    chi: Array
    field_residual: float
    warnings: list[str]


def _field_residual(problem: Problem, chi: Array) -> float:
    cut, window = problem.windowed()
    unexplained, whole = (float(np.linalg.norm(cut.residual(x))) for x in (window.cut(chi), np.zeros_like(cut.field)))
    return unexplained / max(whole, 1e-20)


def solve(
    problem: Problem, method: str = DEFAULT_INVERSION, weights: Path | None = None, device: str = "cpu"
) -> Inversion:
    if method not in INVERSION:
        raise UsageError(f"There is no inversion {method!r}: choose from {', '.join(INVERSION)}.")
    if weights and (trained := read_header(weights).network) != method:
        raise UsageError(f"{weights} holds weights for {trained}, not {method}: use --inversion {trained}.")
    if problem.mask.sum() < _FEWEST_VOXELS or np.ptp(problem.field[problem.mask]) == 0:
        raise DataError("the field is constant inside the mask, or the mask has next to no voxels")
    warnings: list[str] = []
    if method in SOLVERS:
        chi = SOLVERS[method].load()(problem)
    else:
        from qsmprep.networks.inference import run_network

        chi, warnings = run_network(load_network(weights or shipped_weights(method)), problem, first_device(device))
    if not np.isfinite(chi).all():
        raise DataError(f"{method} gave values that are not numbers")
    residual = _field_residual(problem, chi)
    return Inversion(np.where(problem.mask, chi - chi[problem.mask].mean(), 0).astype(np.float32), residual, warnings)
