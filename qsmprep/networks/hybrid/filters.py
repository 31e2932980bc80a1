"""The broad band's learnt filters, and the steps that are made of them.

A round filters the field that is still unexplained into two proposed corrections,

    gain D / (D^2 + ratio)  applied to the residual, and the same applied to its Laplacian away from the mask's edge,

of which the second is blind to any background and so hardly depends on the mask. These pass a share H of a map's
spectrum, and nothing on the magic-angle cone. The rest, 1 - H, is taken from the map's own edges: its strong gradients
are integrated, and its weak ones are not (half-quadratic regularisation; Geman and Yang 1995, doi:10.1109/83.392335).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from qsmprep.inversion.wiener import wiener_response
from qsmprep.networks.features import Batch, filtered
from qsmprep.physics.differences import negative_laplacian_response
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.fourier import squared_frequency
from qsmprep.physics.grid import Array, Grid

SPACE = (-3, -2, -1)
#: The power of a living brain's field error over that of its susceptibility, in the 2016 challenge's data.
IN_VIVO_RATIO = 0.03
_LEAST_RATIO = 0.001
# In cycles per coarse voxel. In vivo, what is broader than the first is mostly error and leftover background.
_BROADEST, _KNOTS = 0.035, (0.006, 0.015, 0.03, 0.05, 0.08, 0.13, 0.22, 0.4)
# Added to the Laplacian where it is undone: for the second proposal, and for integrating edges.
_SOURCE_FLOOR, _EDGE_FLOOR = 1e-3, 0.02
_EDGE_PASSES = 3


class Filters(nn.Module):
    """Each round's filters at a few frequencies, for any error level."""

    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.hidden, self.head = nn.Linear(2, 32), nn.Linear(32, 6 * rounds)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, ratio: Tensor) -> Tensor:
        """With the axes round, sample, quantity and frequency.

        The quantities are two gains, two ratios, the edges' gain, and their threshold. Untrained, they make Wiener
        filters that fade the broadest scales out, the more so the larger the error.
        """
        level, knots = (ratio[:, None] / IN_VIVO_RATIO).log(), ratio.new_tensor(_KNOTS).log()
        inputs = torch.stack(torch.broadcast_tensors(2 * knots + 5, level), -1)
        learnt = (2 * self.head(self.hidden(inputs).tanh())).exp().unflatten(2, (-1, 6)).permute(2, 0, 3, 1)
        ratio = ratio[:, None]
        fading = 1 - torch.exp(-((knots.exp() / _BROADEST) ** 2) * (1 + IN_VIVO_RATIO / 4 / ratio))
        regulariser, ones = 2 * ratio + _LEAST_RATIO, torch.ones_like(fading)
        start = (fading, fading, regulariser * ones, regulariser * ones, ones, 0.7 * ones)
        return learnt * torch.stack(start, 1)


@lru_cache(maxsize=8)
def _responses(shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Hat functions between the knots, and the Laplacian."""
    radius = np.sqrt(squared_frequency(Grid(shape)))
    hats = np.array([np.interp(radius.ravel(), _KNOTS, values) for values in np.eye(len(_KNOTS))], np.float32)
    return hats, negative_laplacian_response(Grid(shape))


@dataclass(frozen=True)
class Round:
    """The responses of both proposals, the share of a map that they pass, and the response and threshold of edges."""

    proposing: Tensor
    passed: Tensor
    integrating: Tensor
    threshold: Tensor


class Steps:
    """For one batch."""

    def __init__(self, batch: Batch) -> None:
        _, self.trust, _, self.clear, inside = batch.channels.split(1, dim=1)
        self.inside, self.kernel = inside.clamp(0, 1) * batch.mask, batch.per_sample(lambda s: dipole_kernel(s.grid))
        self.hats, self.laplacian = (torch.from_numpy(own).to(inside.device) for own in _responses(inside.shape[2:]))
        self.neighbours = [self.inside * self.inside.roll(-1, axis) for axis in SPACE]

    def round(self, filters: Tensor) -> Round:
        with torch.autocast(filters.device.type, enabled=False):
            gain, ratio, edge_gain = (filters[:, :5] @ self.hats).unflatten(2, self.laplacian.shape).split([2, 2, 1], 1)
        wiener = gain * wiener_response(self.kernel, ratio)
        undone = torch.stack([torch.ones_like(self.laplacian), 1 / (self.laplacian + _SOURCE_FLOOR)])
        passed = wiener.mean(1, keepdim=True) * self.kernel
        integrating = edge_gain * (1 - passed) / (self.laplacian + _EDGE_FLOOR)
        return Round(wiener * undone, passed, integrating, filters[:, 5].mean(1).view(-1, 1, 1, 1, 1))

    def residual(self, field: Tensor, chi: Tensor) -> Tensor:
        """Apart from a constant, which the field has lost."""
        left = field - filtered(chi, self.kernel) * self.trust
        return left - self.trust * (left.sum(SPACE, keepdim=True) / self.trust.sum(SPACE, keepdim=True))

    def proposals(self, residual: Tensor, own: Round) -> Tensor:
        sources = filtered(residual / self.trust.clamp(min=0.3), self.laplacian) * self.clear
        return filtered(torch.cat([residual, sources], 1), own.proposing) * self.inside

    def completed(self, measured: Tensor, chi: Tensor, own: Round, threshold: Tensor) -> Tensor:
        """`measured`, with what it lacks taken from the edges: first from those of `chi`, and then from its own."""
        squared = threshold.square()
        for _ in range(_EDGE_PASSES):
            steps = [(chi.roll(-1, axis) - chi) * both for axis, both in zip(SPACE, self.neighbours, strict=True)]
            height = steps[0].square() + steps[1].square() + steps[2].square()
            share = height / (height + squared)
            x, y, z = (edge.roll(1, axis) - edge for axis, edge in zip(SPACE, (share * s for s in steps), strict=True))
            chi = measured + filtered(x + y + z, own.integrating) * self.inside
        return chi
