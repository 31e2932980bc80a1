"""NoQSM-net (Zhang et al. 2024, doi:10.1109/ACCESS.2024.3368518).

A CNN proposes z; then |W (D chi - field)|^2 + lambda |chi - z|^2 is minimised numerically. Left free, lambda can fall
so low that a few steps no longer converge, and they add streaks that the CNN cannot foresee; `least_penalty` bounds it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qsmprep.inversion.problem import Problem
from qsmprep.networks.base import Network
from qsmprep.networks.encoding import Encoding
from qsmprep.networks.features import UNIT_PPM, Batch, Features
from qsmprep.networks.published.residual import ResidualBlock
from qsmprep.networks.tiling import Convolve, whole
from qsmprep.physics.solvers import conjugate_gradient

Solver = Callable[[Tensor, Tensor], Tensor]


def _dot_per_sample(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2, 3, 4), keepdim=True)


class _FieldAndWeight(Encoding):
    def features(self, problem: Problem) -> Features:
        channels = np.stack([problem.field / np.float32(UNIT_PPM), problem.weight**2])
        return Features(channels, problem.mask, problem.grid)


class ImplicitSolve(torch.autograd.Function):
    """x = (A + lambda)^-1 rhs for a symmetric A. The gradient is a second solve, so no iterate is stored."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, penalty: Tensor, solve: Solver) -> Tensor:
        solution = solve(rhs, penalty)
        ctx.save_for_backward(solution, penalty)
        ctx.solve = solve
        return solution

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        solution, penalty = ctx.saved_tensors
        adjoint = ctx.solve(gradients[0], penalty)
        return adjoint, -(adjoint * solution).sum(), None


class NoQsm(Network):
    def __init__(
        self,
        width: int = 32,
        rounds: int = 1,
        solver: str = "cg",
        steps: int = 7,
        implicit_gradient: bool = True,
        least_penalty: float = 0.0,
    ) -> None:
        if solver not in ("cg", "steepest-descent"):
            raise ValueError("solver is cg or steepest-descent")
        super().__init__(
            _FieldAndWeight(),
            width=width,
            rounds=rounds,
            solver=solver,
            steps=steps,
            implicit_gradient=implicit_gradient,
            least_penalty=least_penalty,
        )
        self.raw_penalty = nn.Parameter(torch.tensor(-1.0))
        self.denoiser = nn.Sequential(
            nn.Conv3d(1, width, 3, padding=1),
            nn.BatchNorm3d(width),
            nn.ReLU(inplace=True),
            *(ResidualBlock(width, 0.0, bias=True) for _ in range(8)),
            nn.Conv3d(width, 1, 1),
        )

    def forward(self, batch: Batch, convolve: Convolve = whole) -> Tensor:
        field, weight = batch.channels.split(1, dim=1)
        penalty = self.options["least_penalty"] + nn.functional.softplus(4 * self.raw_penalty + 2)

        def solve(rhs: Tensor, shift: Tensor) -> Tensor:
            return conjugate_gradient(
                lambda x: batch.field_of(weight * batch.field_of(x)) + shift * x,
                rhs,
                self.options["steps"],
                tolerance=0,
                dot=_dot_per_sample,
                conjugate=self.options["solver"] == "cg",
            )

        chi = adjoint = batch.field_of(weight * field)
        for _ in range(self.options["rounds"]):
            rhs = adjoint + penalty * (chi + convolve(self.denoiser, chi)) * batch.mask
            implicit = self.options["implicit_gradient"]
            chi = ImplicitSolve.apply(rhs, penalty, solve) if implicit else solve(rhs, penalty)
        return chi * batch.mask
