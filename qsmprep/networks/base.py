"""What training and inference need from a network."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from qsmprep.networks.tiling import in_tiles
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.grid import Array, Grid, fast_size
from qsmprep.physics.problem import Problem
from qsmprep.physics.spectrum import FieldSpectrum

UNIT_PPM = 0.025
_SPACE = (-3, -2, -1)


@dataclass(frozen=True)
class Features:
    """A network's input for one volume, computed in closed form. Its output is in units of `unit_ppm`."""

    channels: Array
    mask: Array
    grid: Grid
    unit_ppm: float = UNIT_PPM
    spectrum: FieldSpectrum | None = None


@dataclass(frozen=True)
class Batch:
    """Features of equal shape, as tensors with the axes sample, channel, x, y, z."""

    channels: Tensor
    mask: Tensor
    samples: list[Features]

    @classmethod
    def of(cls, samples: list[Features], device: torch.device | str = "cpu") -> Batch:
        channels = as_tensor([s.channels for s in samples], device)
        return cls(channels, as_tensor([s.mask[None] for s in samples], device), samples)

    def per_sample(self, function: Callable[[Features], Array]) -> Tensor:
        return as_tensor([function(sample)[None] for sample in self.samples], self.mask.device)

    @cached_property
    def _padded(self) -> tuple[tuple[int, ...], Tensor]:
        shape = tuple(fast_size(n + 8) for n in self.mask.shape[2:])
        return shape, self.per_sample(lambda s: dipole_kernel(s.grid.with_shape(shape)))

    def field_of(self, chi: Tensor) -> Tensor:
        """The dipole field, zero-padded because a patch has sources right up to its faces."""
        shape, kernel = self._padded
        spectrum = torch.fft.rfftn(chi.float(), s=shape, dim=_SPACE) * kernel
        x, y, z = chi.shape[2:]
        return torch.fft.irfftn(spectrum, s=shape, dim=_SPACE)[..., :x, :y, :z]


def as_tensor(arrays: list[Array], device: torch.device | str) -> Tensor:
    stacked = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return torch.from_numpy(np.ascontiguousarray(stacked)).to(device, torch.float32)


def filtered(volume: Tensor, response: Tensor) -> Tensor:
    spectrum = torch.fft.rfftn(volume.float(), dim=_SPACE) * response
    return torch.fft.irfftn(spectrum, s=volume.shape[-3:], dim=_SPACE)


class Network(nn.Module):
    """Subclasses take their options as keywords with the paper's values as defaults."""

    multiple: ClassVar[int] = 1
    needs_axial_millimetre: ClassVar[bool] = False
    can_be_mirrored: ClassVar[bool] = True

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options = options
        self.tile_voxels: int | None = None
        self.only_saw_simulations = False

    @property
    def floats_per_voxel(self) -> float:
        """Roughly how many activations are alive at once during inference."""
        return 6.0 * self.options["width"]

    def features(self, problem: Problem) -> Features:
        return Features(problem.field[None] / np.float32(UNIT_PPM), problem.mask, problem.grid)

    def target(self, chi: Array, features: Features) -> Array:
        return chi[None] / np.float32(features.unit_ppm)

    def energy(self, target: Array, channels: Array) -> Array:
        """How much each position of a target matters, for choosing training patches."""
        return target[0] ** 2

    def to_chi(self, output: Array, features: Features) -> Array:
        return output[0] * np.float32(features.unit_ppm)

    def training_loss(self, batch: Batch, target: Tensor) -> Tensor:
        return nn.functional.mse_loss(self(batch), target)

    def convolve(self, layers: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
        """Apply the convolutional part, in tiles when the volume is too large for memory."""

        def apply(tile: Tensor) -> Tensor:
            return layers(tile.contiguous(memory_format=torch.channels_last_3d)).float()

        return in_tiles(apply, inputs, self.tile_voxels, self.multiple)
