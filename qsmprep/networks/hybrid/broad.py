"""The broad band: the whole brain at once on the coarse grid, by learnt filters and U-Nets in turn.

Each round filters the field that is still unexplained into two proposed corrections,

    gain D / (D^2 + ratio)  applied to the residual, and the same applied to its Laplacian away from the mask's edge,

of which the second is blind to any background and so hardly depends on the mask. Gain and ratio are learnt functions
of spatial frequency and of the scan's error level. The first round's sum is a linear estimate. In each later one a
U-Net decides, from place to place, how much of each proposal to accept and how much of the estimate to keep at each
of three scales. It only weighs what filters have found in the field, and does so alike for a field of either sign.
"""

from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from qsmprep.inversion.problem import Problem
from qsmprep.inversion.spectrum import FieldSpectrum
from qsmprep.inversion.wiener import wiener_estimate, wiener_response
from qsmprep.networks.base import Network
from qsmprep.networks.features import Batch, Features, filtered
from qsmprep.networks.hybrid.coarse_problem import CoarseEncoding, CoarseProblem
from qsmprep.networks.hybrid.stage import Gates
from qsmprep.networks.hybrid.unrolled import FIELD_GAIN, b0_products, typical_size
from qsmprep.networks.tiling import Convolve, whole
from qsmprep.physics.differences import negative_laplacian_response
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.fourier import apply_filter, gaussian_response, squared_frequency, to_spectrum, to_volume
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import dilate

_SPACE = (-3, -2, -1)
# The power of a living brain's field error over that of its susceptibility, in the 2016 challenge's data.
_IN_VIVO_RATIO = 0.03
_CONE, _LEAST_RATIO = 0.05, 0.001
# In cycles per coarse voxel. In vivo, what is broader than the first is mostly error and leftover background.
_BROADEST, _KNOTS = 0.035, (0.006, 0.015, 0.03, 0.05, 0.08, 0.13, 0.22, 0.4)

# The widths of the Gaussians that part an estimate into its scales, in coarse voxels.
_SCALES = (1.0, 3.0)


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
    filters = (wiener_response(kernel, _IN_VIVO_RATIO), np.exp(-0.5 * (kernel / _CONE) ** 2))
    tissue, error = (float(typical_size(to_volume(band * own, voxels.shape), where)) for own in filters)
    # The cone's filter passes about 14% of white noise's power, and the other filter 50% of a map's.
    return 2 * tissue, float(np.clip((error / tissue) ** 2 * 0.5 / 0.14, 1e-4, 0.5))


def unexplained_share(features: Features, chi: Array) -> float:
    """The size of the map that a Wiener filter still finds in what `chi`, in ppm, leaves of the field, over its own.

    The filter is set from the residual's own spectrum, so it finds next to nothing in a residual that is only error.
    """
    (field, trust, _, clear, inside), grid = features.channels, features.grid
    mask = inside > 0.5 * inside.max()
    left = field * np.float32(features.unit_ppm / FIELD_GAIN) - apply_filter(chi, dipole_kernel(grid)) * trust
    missed = wiener_estimate(Problem((left - left[mask].mean()) * mask, mask, grid), rounds=1)
    weights = (clear + 1e-3 * mask).ravel()
    left_variance, variance = (float(np.cov(own.ravel(), aweights=weights)) for own in (missed, chi))
    return float(np.sqrt(left_variance / max(variance, 1e-30)))


class _Filters(nn.Module):
    """The logarithms of both proposals' gain and ratio in every round, at a few frequencies and any error level."""

    def __init__(self, rounds: int) -> None:
        super().__init__()
        self.hidden, self.head = nn.Linear(2, 32), nn.Linear(32, 4 * rounds)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, ratio: Tensor) -> Tensor:
        """With the axes round, gain or ratio, sample, proposal and frequency.

        Untrained, they are Wiener filters that fade the broadest scales out, the more so the larger the error.
        """
        level, knots = (ratio[:, None] / _IN_VIVO_RATIO).log(), ratio.new_tensor(_KNOTS).log()
        inputs = torch.stack(torch.broadcast_tensors(2 * knots + 5, level), -1)
        gains, ratios = self.head(self.hidden(inputs).tanh()).unflatten(2, (2, -1, 2)).permute(2, 3, 0, 4, 1)
        ratio = ratio[:, None, None]
        fading = 1 - torch.exp(-((knots.exp() / _BROADEST) ** 2) * (1 + _IN_VIVO_RATIO / 4 / ratio))
        return torch.stack([2 * gains + fading.log(), 2 * ratios + (ratio + _LEAST_RATIO).log()], 1)


@lru_cache(maxsize=8)
def _responses(shape: tuple[int, ...]) -> tuple[Array, Array, Array, Array]:
    """Hat functions between the knots, the Laplacian, what each proposal must undo of it, and the scales' blurs."""
    radius, laplacian = np.sqrt(squared_frequency(Grid(shape))), negative_laplacian_response(Grid(shape))
    hats = np.array([np.interp(radius.ravel(), _KNOTS, values) for values in np.eye(len(_KNOTS))], np.float32)
    blurs = np.stack([gaussian_response(Grid(shape), width) for width in _SCALES])
    return hats, laplacian, np.stack([np.ones_like(laplacian), 1 / (laplacian + np.float32(1e-3))]), blurs


class _Proposals:
    """The learnt filters of one batch."""

    def __init__(self, batch: Batch, filters: Tensor) -> None:
        _, self.trust, _, self.clear, inside = batch.channels.split(1, dim=1)
        self.inside, self.kernel = inside.clamp(0, 1) * batch.mask, batch.per_sample(lambda s: dipole_kernel(s.grid))
        responses = (torch.from_numpy(own).to(inside.device) for own in _responses(tuple(inside.shape[2:])))
        (self.hats, self.laplacian, fixed, self.blurs), self.filters = responses, filters
        self.numerator, self.squared = fixed * self.kernel, self.kernel.square()

    def __call__(self, residual: Tensor, number: int) -> Tensor:
        with torch.autocast(residual.device.type, enabled=False):
            gain, ratio = (self.filters[number].exp() @ self.hats).unflatten(3, self.laplacian.shape)
        sources = filtered(residual / self.trust.clamp(min=0.3), self.laplacian) * self.clear
        response = gain * self.numerator / (self.squared + ratio)
        return filtered(torch.cat([residual, sources], 1), response) * self.inside

    def scales(self, chi: Tensor) -> Tensor:
        """Fine, middle and broad parts, which add up to `chi`."""
        finer, broader = (filtered(chi, blur) * self.inside for blur in self.blurs)
        return torch.cat([chi - finer, finer - broader, broader], 1)

    def residual(self, field: Tensor, chi: Tensor) -> Tensor:
        """Apart from a constant, which the field has lost."""
        left = field - filtered(chi, self.kernel) * self.trust
        return left - self.trust * (left.sum(_SPACE, keepdim=True) / self.trust.sum(_SPACE, keepdim=True))


class Broad(Network):
    multiple = 8
    activations = 1.5
    encoding: CoarseEncoding

    def __init__(self, width: int, stages: int) -> None:
        super().__init__(BroadEncoding(), width=width, stages=stages)
        self.condition = nn.Sequential(nn.Linear(7, 32), nn.SiLU(), nn.Linear(32, 32), nn.Tanh())
        self.filters = _Filters(stages + 2)
        self.stages = nn.ModuleList(Gates(width, signed=4, unsigned=3, gates=6) for _ in range(stages))

    @staticmethod
    def _ratio(sample: Features) -> Array:
        assert sample.spectrum is not None
        return np.array([sample.spectrum.median_error_ratio])

    def estimates(self, batch: Batch, convolve: Convolve = whole) -> list[Tensor]:
        """The linear estimate, and the map after each stage."""
        ratio, guides = batch.per_sample(self._ratio)[:, 0], batch.channels[:, :4]
        b0 = batch.per_sample(lambda s: b0_products(s.grid))[:, 0]
        condition = self.condition(torch.cat([(ratio / _IN_VIVO_RATIO).log() / 2, b0], 1))
        with torch.autocast(ratio.device.type, enabled=False):
            field, proposals = guides[:, :1] / FIELD_GAIN, _Proposals(batch, self.filters(ratio[:, 0]))
        estimates = [proposals(field, 0).mean(1, keepdim=True)]
        last_gate = field.new_zeros(())
        for number, stage in enumerate(self.stages, 1):
            chi = estimates[-1]
            residual = proposals.residual(field, chi)
            proposed = proposals(residual, number)
            inputs = torch.cat([chi, FIELD_GAIN * residual, proposed, guides[:, 1:]], 1)
            accepted, kept, last_gate = convolve(partial(stage, condition=condition), inputs).split([2, 3, 1], 1)
            change = ((0.25 + accepted) * proposed).sum(1) + (0.5 * kept * proposals.scales(chi)).sum(1)
            estimates.append(chi + change[:, None])
        last = proposals(proposals.residual(field, estimates[-1]), len(self.stages) + 1).mean(1, keepdim=True)
        return [*estimates[:-1], estimates[-1] + (0.5 + last_gate) * last]

    def forward(self, batch: Batch, convolve: Convolve = whole) -> Tensor:
        """The mean over the scan and its point reflection, which has the same dipole kernel whatever B0 is."""
        reflected = Batch(batch.channels.flip(_SPACE), batch.mask.flip(_SPACE), batch.samples)
        return (self.estimates(batch, convolve)[-1] + self.estimates(reflected, convolve)[-1].flip(_SPACE)) / 2
