"""Training on patches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from qsmprep.errors import UsageError
from qsmprep.networks.base import Network
from qsmprep.networks.features import Batch, Features, as_tensor
from qsmprep.networks.geometry import in_training_geometry
from qsmprep.networks.hybrid.detail import Detail
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import Array, Box, bounding_box
from qsmprep.simulation.examples import Example
from qsmprep.training.losses import patch_loss
from qsmprep.training.mirroring import Mirroring
from qsmprep.training.recipe import TrainingRecipe

_WEIGHTED_PATCHES = 500
_LARGEST_ENERGY = 400
_SHIFT_RADIANS_PER_SAMPLE = 0.15
# With a narrow range of gains, a network takes any power above the usual brain's for noise, and shrinks it away.
_LOG_GAIN_SD = 0.65
# xQSM's noise layer: the field's power over the noise's.
_POWER_RATIOS = (50, 40, 20, 10, 5)


@dataclass(frozen=True)
class PreparedExample:
    """Cropped to the mask and in half precision, so that hundreds fit in memory.

    `corners` are the first voxels of its patches. `error` is the part of the field that the truth does not explain.
    """

    features: Features
    target: Array
    corners: Array
    error: Array | None


def _cut(volumes: Array, corner: Array, shape: Sequence[int]) -> Array:
    source: Box = tuple(
        slice(max(c, 0), min(c + n, m)) for c, n, m in zip(corner, shape, volumes.shape[-3:], strict=True)
    )
    inner: Box = tuple(slice(span.start - c, span.stop - c) for span, c in zip(source, corner, strict=True))
    patch = np.zeros((*volumes.shape[:-3], *shape), np.float32)
    patch[(..., *inner)] = volumes[(..., *source)]
    return patch


def _weighted_corners(energy: Array, mask: Array, shape: Array) -> Array:
    """Half of the patches go where the signal is: nuclei, veins and lesions are a small part of a brain."""
    rng, energy = np.random.default_rng(0), np.minimum(energy[mask], _LARGEST_ENERGY).astype(float) + 1e-9
    chosen = rng.choice(np.flatnonzero(mask), _WEIGHTED_PATCHES, p=0.5 / energy.size + 0.5 * energy / energy.sum())
    centres = np.column_stack(np.unravel_index(chosen, mask.shape))
    corners = centres - shape // 2 + rng.integers(-shape // 4, shape // 4 + 1, centres.shape)
    room = np.array(mask.shape) - shape + 2
    return np.clip(corners, np.minimum(room, -2), np.maximum(room, -2))


def _grid_corners(mask: Array, shape: Array, stride: int, least_brain: float) -> Array:
    starts = (
        sorted({*range(0, n - side, stride), max(n - side, 0)}) for n, side in zip(mask.shape, shape, strict=True)
    )
    corners = np.array(list(product(*starts)))
    shares = np.array([_cut(mask, corner, tuple(shape)).mean() for corner in corners])
    return corners[shares >= min(least_brain, shares.max())]


def _vary_spectra(spectra: list[Array], rng: np.random.Generator) -> None:
    """Another position, phase and gain, in place. A head has one centre of k-space, which is soon learnt by heart."""
    slopes = rng.normal(0, _SHIFT_RADIANS_PER_SAMPLE, 3)
    phase = rng.uniform(0, 2 * np.pi) + np.tensordot(slopes, np.indices(spectra[0].shape[1:]), 1)
    factor = np.exp(rng.normal(0, _LOG_GAIN_SD) + 1j * phase).astype(np.complex64)
    for parts in spectra:
        varied = (parts[0] + 1j * parts[1]) * factor
        parts[0], parts[1] = varied.real, varied.imag


class PatchObjective:
    def __init__(self, network: Network, recipe: TrainingRecipe) -> None:
        self.network, self.recipe, encoding = network, recipe, network.encoding
        if any(side % network.multiple or side < 2 * network.multiple for side in recipe.patch_shape):
            size = network.multiple
            raise UsageError(f"{recipe.network} needs a patch that is a multiple of {size}, from {2 * size} up.")
        self.isolated = 1.0 if network.options.get("mode") == "individual" else recipe.isolated
        if (self.isolated or recipe.noisy) and not encoding.field_stands_alone:
            raise UsageError(f"{recipe.network}'s input is made from the whole field: drop isolated and noisy.")
        if recipe.varied_spectra and not encoding.in_k_space:
            raise UsageError(f"{recipe.network} does not work on spectra: drop varied_spectra.")
        self.population = "axial" if network.needs_axial_millimetre else "any"
        if isinstance(network, Detail):
            self.population = "parts-of-heads"

    def prepare(self, example: Example) -> PreparedExample:
        network, recipe, encoding = self.network, self.recipe, self.network.encoding
        problem, there, _ = in_training_geometry(example.problem, network.multiple, network.needs_axial_millimetre)
        features = encoding.features(problem)
        target, box = encoding.target(there(example.chi), features), bounding_box(features.mask)
        error = None
        if self.isolated:
            error = (features.channels[0] - forward_field(target[0], problem.grid, padding=0.2))[box].astype(np.float16)
        channels, target, mask = features.channels[(..., *box)], target[(..., *box)], features.mask[box].copy()
        shape = np.array(recipe.patch_shape)
        if recipe.sampling == "grid":
            corners = _grid_corners(mask, shape, recipe.stride, recipe.least_brain)
        else:
            corners = _weighted_corners((channels[3] if encoding.in_k_space else target[0]) ** 2, mask, shape)
        compact = replace(features, channels=channels.astype(np.float16), mask=mask)
        return PreparedExample(compact, target.astype(np.float16), corners, error)

    def epoch_steps(self, prepared: Sequence[PreparedExample]) -> int:
        return -(-sum(len(example.corners) for example in prepared) // self.recipe.batch)

    def _patch(self, example: PreparedExample, corner: Array, rng: np.random.Generator) -> tuple[Features, Array]:
        recipe, shape = self.recipe, self.recipe.patch_shape
        channels, mask, target = (
            _cut(volumes, corner, shape)
            for volumes in (example.features.channels, example.features.mask, example.target)
        )
        grid = example.features.grid.with_shape(shape)
        if example.error is not None and rng.random() < self.isolated:
            channels[0] = (forward_field(target[0], grid, padding=0.5) + _cut(example.error, corner, shape)) * mask
        if rng.random() < recipe.noisy:
            sigma = np.sqrt(np.mean(channels[0] ** 2) / rng.choice(_POWER_RATIOS))
            channels[0] += sigma * rng.standard_normal(shape, np.float32) * mask
        if recipe.varied_spectra:
            _vary_spectra([channels[:2], target], rng)
        mirrored = recipe.varied_spectra if self.network.encoding.in_k_space else recipe.mirror
        mirror = Mirroring.random(rng, may_swap=shape[0] == shape[1]) if mirrored else Mirroring()
        patch = replace(example.features, channels=mirror(channels), mask=mirror(mask) > 0, grid=mirror.grid(grid))
        return patch, mirror(target)

    def batch(
        self, prepared: Sequence[PreparedExample], step: int, rng: np.random.Generator, device: torch.device
    ) -> tuple[Batch, Tensor]:
        """Each epoch goes once through every patch, in its own order."""
        ends = np.cumsum([len(example.corners) for example in prepared])
        epoch, position = divmod(step, self.epoch_steps(prepared))
        order = np.random.default_rng([self.recipe.seed, epoch]).permutation(ends[-1])
        numbers = order.take(position * self.recipe.batch + np.arange(self.recipe.batch), mode="wrap")
        owners = np.searchsorted(ends, numbers, side="right")
        patches = [
            self._patch(prepared[i], prepared[i].corners[n - ends[i]], rng)
            for i, n in zip(owners, numbers, strict=True)
        ]
        return Batch.of([p[0] for p in patches], device), as_tensor([p[1] for p in patches], device)

    def loss(
        self, prepared: Sequence[PreparedExample], step: int, rng: np.random.Generator, device: torch.device
    ) -> Tensor:
        return patch_loss(self.network, *self.batch(prepared, step, rng, device))
