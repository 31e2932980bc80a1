"""The broad band: the whole brain at once on the coarse grid, by learnt filters and U-Nets in turn.

The first round is the same everywhere. In each later one a U-Net decides, from place to place, how much of each
proposal to accept, how much of the estimate to keep, and how high an edge must be to count. It only weighs what filters
have found in the field, and does so alike for a field of either sign.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from qsmprep.inversion.spectrum import FieldSpectrum
from qsmprep.inversion.wiener import wiener_response
from qsmprep.networks.base import Network
from qsmprep.networks.features import Batch, Features, filtered
from qsmprep.networks.hybrid.coarse_problem import CoarseEncoding, CoarseProblem
from qsmprep.networks.hybrid.filters import IN_VIVO_RATIO, SPACE, Filters, Steps
from qsmprep.networks.hybrid.stage import Gates
from qsmprep.networks.hybrid.unrolled import FIELD_GAIN, b0_products, typical_size
from qsmprep.networks.tiling import Convolve, whole
from qsmprep.physics.differences import negative_laplacian_response
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.fourier import apply_filter, gaussian_response, to_spectrum, to_volume
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import dilate

_CONE = 0.05


class BroadEncoding(CoarseEncoding):
    """The channels are the field, the trust in it, the depth, where its Laplacian holds, and the mask's share."""

    uncut = True

    def coarse_features(self, problem: CoarseProblem) -> Features:
        mask, clear = dilate(problem.inside > 0.25), problem.clear_of_edge(problem.trust)
        unit, ratio = _levels(problem)
        channels = [problem.field * np.float32(FIELD_GAIN / unit), problem.trust, problem.depth, clear, problem.inside]
        spectrum = FieldSpectrum(np.ones(1), np.array([ratio * unit**2]), np.array([unit**2]))
        return Features(np.stack(channels), mask, problem.grid, unit, spectrum)


def _levels(problem: CoarseProblem) -> tuple[float, float]:
    """The tissue's typical susceptibility, and the power of the field's error over that of the tissue.

    No source makes a field on the magic-angle cone, so what lies there is error. Both levels are medians, of scales
    too fine to depend on the mask and too broad for thermal noise, so bleeds and protocols hardly move them.
    """
    voxels, where = Grid(problem.grid.shape, b0=problem.grid.b0), problem.inside > 0.5 * problem.inside.max()
    band = to_spectrum(problem.field) * (gaussian_response(voxels, 0.7) - gaussian_response(voxels, 4))
    kernel = dipole_kernel(voxels)
    filters = (wiener_response(kernel, IN_VIVO_RATIO), np.exp(-0.5 * (kernel / _CONE) ** 2))
    tissue, error = (float(typical_size(to_volume(band * own, voxels.shape), where)) for own in filters)
    # The cone's filter passes about 14% of white noise's power, and the other filter 50% of a map's.
    return 2 * tissue, float(np.clip((error / tissue) ** 2 * 0.5 / 0.14, 1e-4, 0.5))


def sparsity(features: Features) -> float:
    """The 90th percentile of the size of the field's Laplacian, over its median. White noise has 2.4.

    The Laplacian is 0 wherever the object is uniform, and a brain is uniform nowhere.
    """
    field, trust, _, clear, inside = features.channels
    sources = np.abs(apply_filter(field / np.maximum(trust, 0.3), negative_laplacian_response(Grid(field.shape))))
    where = clear > 0.99
    usual, high = np.percentile(sources[where if where.sum() >= 100 else inside > 0.5 * inside.max()], (50, 90))
    return float(high / max(usual, 1e-30))


class Broad(Network):
    multiple = 8
    activations = 1.5
    encoding: CoarseEncoding

    def __init__(self, width: int, stages: int) -> None:
        super().__init__(BroadEncoding(), width=width, stages=stages)
        self.condition = nn.Sequential(nn.Linear(7, 32), nn.SiLU(), nn.Linear(32, 32), nn.Tanh())
        self.filters = Filters(stages + 2)
        self.stages = nn.ModuleList(Gates(width, signed=4, unsigned=3, gates=5) for _ in range(stages))

    @staticmethod
    def _ratio(sample: Features) -> Array:
        assert sample.spectrum is not None
        return np.array([sample.spectrum.median_error_ratio])

    def estimates(self, batch: Batch, convolve: Convolve = whole) -> list[Tensor]:
        """The map after the first round, and after each stage."""
        ratio, guides = batch.per_sample(self._ratio)[:, 0], batch.channels[:, :4]
        b0 = batch.per_sample(lambda s: b0_products(s.grid))[:, 0]
        condition = self.condition(torch.cat([(ratio / IN_VIVO_RATIO).log() / 2, b0], 1))
        with torch.autocast(ratio.device.type, enabled=False):
            first, *middle, last = self.filters(ratio[:, 0])
        field, steps = guides[:, :1] / FIELD_GAIN, Steps(batch)
        linear = steps.proposals(field, own := steps.round(first)).mean(1, keepdim=True)
        estimates, last_gate = [steps.completed(linear, linear, own, own.threshold)], field.new_zeros(())
        for own, stage in zip(map(steps.round, middle), self.stages, strict=True):
            chi = estimates[-1]
            residual = steps.residual(field, chi)
            proposed = steps.proposals(residual, own)
            inputs = torch.cat([chi, FIELD_GAIN * residual, proposed, guides[:, 1:]], 1)
            gates = convolve(partial(stage, condition=condition), inputs)
            accepted, kept, higher, last_gate = gates.split([2, 1, 1, 1], 1)
            measured = (1 + 0.25 * kept) * filtered(chi, own.passed) * steps.inside
            measured = measured + (0.5 * (1 + accepted) * proposed).sum(1, keepdim=True)
            estimates.append(steps.completed(measured, chi, own, own.threshold * higher.exp()))
        proposed = steps.proposals(steps.residual(field, estimates[-1]), steps.round(last))
        return [*estimates[:-1], estimates[-1] + (0.5 + last_gate) * proposed.mean(1, keepdim=True)]

    def forward(self, batch: Batch, convolve: Convolve = whole) -> Tensor:
        """The mean over the scan and its point reflection, which has the same dipole kernel whatever B0 is."""
        reflected = Batch(batch.channels.flip(SPACE), batch.mask.flip(SPACE), batch.samples)
        return (self.estimates(batch, convolve)[-1] + self.estimates(reflected, convolve)[-1].flip(SPACE)) / 2
