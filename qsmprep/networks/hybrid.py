"""qsmprep's own network: a total-variation estimate, refined by U-Nets that are shown what it leaves unexplained.

The field's error spectrum is measured on the magic-angle cone. It sets the strength of the start,
and a Wiener filter that turns each residual into a proposed correction with this scan's true kernel.
Each stage adds its own correction and decides, voxel by voxel, how much of the proposal to accept.

Weights that have seen only simulations are tempered, and are not shown the magnitude's contrast,
which follows susceptibility differently in vivo. The magnitude or noise map still weights the field.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from qsmprep.networks.base import Batch, Features, Network, as_tensor, filtered
from qsmprep.networks.caution import tempered
from qsmprep.physics.differences import negative_laplacian_response
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.grid import Array
from qsmprep.physics.morphology import smooth_inside
from qsmprep.physics.problem import Problem
from qsmprep.physics.regularised import robust_estimate
from qsmprep.physics.wiener import wiener_response

_PROBED_FREQUENCIES = np.array([0.025, 0.05, 0.1, 0.2, 0.4])
_CONDITIONS = 19
_NOTES = 4
_FIELD_GAIN = 3.0
_START, _FEEDBACK, _GUIDES, _TRUST, _INTERIOR = (slice(0, 1), slice(1, 4), slice(4, 8), slice(5, 6), slice(7, 8))


def _conditions(sample: Features) -> Array:
    """The error level, the signal's colour, the voxel and B0, as numbers of order one."""
    spectrum, grid = sample.spectrum, sample.grid
    assert spectrum is not None
    probes = _PROBED_FREQUENCIES / grid.voxel_volume ** (1 / 3)
    ratio = spectrum.log_levels(spectrum.error / spectrum.signal, probes)
    signal = spectrum.log_levels(spectrum.signal / sample.unit_ppm**2, probes)
    direction = np.outer(grid.b0, grid.b0)[np.triu_indices(3)]
    sizes = np.log(np.clip(grid.voxel_size, 0.45, 3.3))
    return np.concatenate([(np.clip(ratio, -8, 0) + 3.5) / 1.5, np.clip(signal, -6, 10) / 4, 2 * sizes, 2 * direction])


def _contrast(problem: Problem) -> Array:
    """How much darker or brighter than its neighbours each voxel is."""
    assert problem.magnitude is not None
    level = smooth_inside(problem.magnitude, problem.mask, problem.grid, 2.5 * problem.grid.voxel_volume ** (1 / 3))
    ratio = np.divide(problem.magnitude, level, out=np.ones_like(level), where=problem.mask & (level > 0))
    return 3 * np.clip(ratio - 1, -1, 0.6)


def _correction_response(sample: Features) -> Array:
    assert sample.spectrum is not None
    return wiener_response(dipole_kernel(sample.grid), 0.5 * sample.spectrum.error_ratio(sample.grid) + 2e-4)


class _Physics:
    """The filters of one batch."""

    def __init__(self, batch: Batch) -> None:
        self.mask, self.trust = batch.mask, batch.channels[:, _TRUST]
        self.interior = (batch.channels[:, _INTERIOR] - 1.15).clamp(min=0).mul(4).clamp(max=1)
        self.kernel = batch.per_sample(lambda s: dipole_kernel(s.grid))
        self.wiener = batch.per_sample(_correction_response)
        self.laplacian = batch.per_sample(
            lambda s: negative_laplacian_response(s.grid) * s.grid.voxel_volume ** (2 / 3)
        )

    def residual_of(self, chi: Tensor) -> Tensor:
        return -filtered(chi, self.kernel) * self.trust

    def proposal(self, residual: Tensor) -> Tensor:
        return filtered(residual, self.wiener) * self.mask

    def feedback(self, residual: Tensor) -> Tensor:
        """The residual, the correction it asks for, and the same from its Laplacian, which no background alters."""
        sources = filtered(residual, self.laplacian) * self.interior
        harmonic_free = filtered(sources, self.wiener / (self.laplacian + 1e-3)) * self.mask
        return torch.cat([_FIELD_GAIN * residual, self.proposal(residual), harmonic_free], 1)


def _bounded(gate: Tensor) -> Tensor:
    """Gate and proposal both grow with a source, so an open-ended gate would blow up at a haemorrhage."""
    return 2 * torch.tanh(gate / 2)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Conv3d(width, width, 3, padding=1), nn.Conv3d(width, width, 3, padding=1)
        self.gain = nn.Linear(32, width)

    def forward(self, x: Tensor, condition: Tensor) -> Tensor:
        gain = 1 + self.gain(condition)[..., None, None, None]
        return x + self.second(self.first(x).relu_() * gain)


class _Stage(nn.Module):
    """A three-level U-Net that starts at half resolution, where wide convolutions cost an eighth.

    It returns a correction, three gates, and a few channels of notes for the next stage.
    """

    def __init__(self, width: int, first: bool, last: bool) -> None:
        super().__init__()
        widths = (width, 2 * width, 3 * width)
        steps = list(pairwise(widths))
        self.stem = nn.Conv3d(8 if first else 8 + _NOTES, width, 2, stride=2)
        self.encoders = nn.ModuleList(_Block(w) for w in widths)
        self.downs = nn.ModuleList(nn.Conv3d(a, b, 2, stride=2) for a, b in steps)
        self.middle = _Block(widths[2])
        self.ups = nn.ModuleList(nn.ConvTranspose3d(b, a, 2, stride=2) for a, b in steps)
        self.decoders = nn.ModuleList(_Block(w) for w in widths[:2])
        self.head = nn.ConvTranspose3d(width, 4 if last else 4 + _NOTES, 2, stride=2, bias=False)
        nn.init.zeros_(self.head.weight[:, :4])

    def forward(self, volumes: Tensor, condition: Tensor) -> Tensor:
        x, skips = self.stem(volumes), []
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            skips.append(encoder(x, condition))
            x = down(skips[-1])
        x = self.middle(self.encoders[-1](x, condition), condition)
        for level in (1, 0):
            x = self.decoders[level](skips[level] + self.ups[level](x), condition)
        return self.head(x)


class Hybrid(Network):
    multiple = 8

    def __init__(self, width: int = 32, stages: int = 2) -> None:
        super().__init__(width=width, stages=stages)
        self.condition = nn.Sequential(nn.Linear(_CONDITIONS, 32), nn.SiLU(), nn.Linear(32, 32), nn.Tanh())
        self.stages = nn.ModuleList(_Stage(width, i == 0, i == stages - 1) for i in range(stages))

    @property
    def floats_per_voxel(self) -> float:
        return 1.5 * self.options["width"]

    def features(self, problem: Problem) -> Features:
        start = robust_estimate(problem)
        # In the scan's own units, so that scaling the field scales the map exactly.
        unit = np.float32(max(2.2 * np.median(np.abs(start[problem.mask])), 1e-9))
        channels = np.zeros((8, *problem.grid.shape), np.float32)
        channels[_START] = start / unit
        field = _FIELD_GAIN * problem.field * problem.trust / unit
        unguided = self.only_saw_simulations or problem.magnitude is None
        contrast = np.zeros_like(field) if unguided else _contrast(problem)
        channels[_GUIDES] = field, problem.trust, contrast, problem.mask + problem.interior
        features = Features(channels, problem.mask, problem.grid, float(unit), problem.spectrum)
        residual = as_tensor([problem.residual(start)[None] / unit], "cpu")
        channels[_FEEDBACK] = _Physics(Batch.of([features])).feedback(residual)[0].numpy()
        return features

    def estimates(self, batch: Batch) -> list[Tensor]:
        """Feedback is the start's plus the effect of the change since, which holds on a patch too."""
        physics = _Physics(batch)
        start, first_feedback, guides = (batch.channels[:, part] for part in (_START, _FEEDBACK, _GUIDES))
        condition = self.condition(batch.per_sample(_conditions)[:, 0])
        chi, feedback = start, first_feedback
        estimates: list[Tensor] = []
        notes: list[Tensor] = []
        for stage in self.stages:
            if estimates:
                feedback = first_feedback + physics.feedback(physics.residual_of(chi - start))
            volumes = torch.cat([chi, feedback, guides, *notes], 1)
            output = self.convolve(partial(stage, condition=condition), volumes).contiguous()
            correction, gate, harmonic_gate, last_gate, *notes = output.split(1, dim=1)
            _, proposal, harmonic_free = feedback.split(1, dim=1)
            chi = (chi + correction + _bounded(gate) * proposal + _bounded(harmonic_gate) * harmonic_free) * batch.mask
            estimates.append(chi)
        proposal = first_feedback[:, 1:2] + physics.proposal(physics.residual_of(chi - start))
        return [*estimates[:-1], chi + _bounded(last_gate) * proposal]

    def forward(self, batch: Batch) -> Tensor:
        return self.estimates(batch)[-1]

    def to_chi(self, output: Array, features: Features) -> Array:
        if self.only_saw_simulations:
            start, residual, field, trust = (features.channels[p][0] for p in (_START, _FEEDBACK, _GUIDES, _TRUST))
            field, residual = field / _FIELD_GAIN, residual / _FIELD_GAIN
            output = tempered(output[0], features, start=start, field=field, residual=residual, trust=trust)[None]
        return super().to_chi(output, features)

    def training_loss(self, batch: Batch, target: Tensor) -> Tensor:
        """The error as a share of the start's, so that clean and noisy scans count alike.

        Large bright structures count up to four times: their means are what studies report.
        """
        start = batch.channels[:, _START]
        bright = nn.functional.interpolate(nn.functional.avg_pool3d(start, 4).abs(), scale_factor=4)
        weight = batch.mask * (1 + (bright - 1).clamp(0, 3))

        def error(chi: Tensor) -> Tensor:
            return ((chi - target).square() * weight).sum((1, 2, 3, 4)).add(1e-6).sqrt()

        *early, last = self.estimates(batch)
        return ((error(last) + 0.1 * sum(error(chi) for chi in early)) / error(start)).mean()
