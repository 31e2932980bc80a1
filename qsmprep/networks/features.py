"""What goes into a network: batches of features as tensors, and filters on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsmprep.networks.inputs import UNIT_PPM, Features
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.grid import Array, fast_size

__all__ = ["UNIT_PPM", "Batch", "Features", "as_tensor", "filtered"]

_SPACE = (-3, -2, -1)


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
        x, y, z = chi.shape[2:]
        padded = torch.nn.functional.pad(chi, [0, shape[2] - z, 0, shape[1] - y, 0, shape[0] - x])
        return filtered(padded, kernel)[..., :x, :y, :z]


def as_tensor(arrays: list[Array], device: torch.device | str) -> Tensor:
    stacked = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return torch.from_numpy(np.ascontiguousarray(stacked)).to(device, torch.float32)


def _times(spectrum: Tensor, response: Tensor, shape: torch.Size) -> Tensor:
    torch.view_as_real(spectrum).mul_(response[..., None])
    return torch.fft.irfftn(spectrum, s=shape, dim=_SPACE)


class _Filter(torch.autograd.Function):
    """A real, even filter is its own adjoint, which halves the work that autograd would do for its gradient."""

    @staticmethod
    def forward(ctx: Any, volume: Tensor, response: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(volume, dim=_SPACE)
        ctx.response, ctx.spectrum = response, spectrum.clone() if ctx.needs_input_grad[1] else None
        return _times(spectrum, response, volume.shape[-3:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor | None]:
        spectrum, shape, of_response = torch.fft.rfftn(gradients[0], dim=_SPACE), gradients[0].shape[-3:], None
        if ctx.spectrum is not None:
            of_response = (spectrum * ctx.spectrum.conj()).real / shape.numel()
            # These samples of the half spectrum stand for their mirror images too.
            of_response[..., 1 : (shape[-1] + 1) // 2] *= 2
        return _times(spectrum, ctx.response, shape), of_response


def filtered(volume: Tensor, response: Tensor) -> Tensor:
    return _Filter.apply(volume.float(), response)
