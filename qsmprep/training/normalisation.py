"""Batch normalisation for batches of one or two patches.

A small batch's own statistics would hide each patch's amplitude, so the statistics are fixed early. They then no longer
cancel a kernel's growth, or a drift of its mean. The deep levels of a U-Net add mostly noise at first, and the quickest
way to be rid of that is to shut their rectifiers, after which no gradient reaches them. So kernels keep their norms,
and a network that starts from scratch is renormalised.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

# Statistics follow at this multiple of the learning rate, and so come to rest with the weights.
_FOLLOWING_PER_RATE = 4


def normalising_layers(network: nn.Module) -> list[nn.BatchNorm3d]:
    return [layer for layer in network.modules() if isinstance(layer, nn.BatchNorm3d)]


def _normalised_kernels(network: nn.Module) -> list[Tensor]:
    kernels = []
    for block in network.modules():
        if isinstance(block, nn.Sequential):
            for layer, following in pairwise(block):
                if isinstance(layer, nn.Conv3d | nn.ConvTranspose3d) and isinstance(following, nn.BatchNorm3d):
                    kernels.append(layer.weight)
    return kernels


@contextmanager
def fixed_norms(network: nn.Module) -> Iterator[None]:
    """When the block ends, each kernel that feeds a normalising layer gets back the norm that it had."""
    kernels = [kernel.detach() for kernel in _normalised_kernels(network)]
    norms = [kernel.norm() for kernel in kernels]
    yield
    for kernel, norm in zip(kernels, norms, strict=True):
        kernel.mul_(norm / kernel.norm().clamp(min=torch.finfo(kernel.dtype).tiny))


@contextmanager
def renormalised(network: nn.Module, rate: float) -> Iterator[None]:
    """Batch renormalisation (Ioffe 2017, arXiv:1702.03275), for layers that use their running statistics.

    The gradient is that of a layer which takes the batch's own, so it asks no kernel for another mean or gain. When the
    block ends, the running statistics move towards the batch's.
    """
    seen: dict[nn.BatchNorm3d, tuple[Tensor, Tensor]] = {}

    def same_with_batch_gradient(layer: nn.BatchNorm3d, inputs: tuple[Tensor]) -> Tensor:
        (x,) = inputs
        variance, mean = seen[layer] = torch.var_mean(x.detach().float(), (0, 2, 3, 4), correction=0)
        return functional.batch_norm(x, None, None, (variance + layer.eps).sqrt(), mean, training=True, eps=layer.eps)

    with ExitStack() as hooks:
        for layer in normalising_layers(network):
            hooks.enter_context(layer.register_forward_pre_hook(same_with_batch_gradient))
        yield
    for layer, (variance, mean) in seen.items():
        _follow(layer, variance, mean, min(_FOLLOWING_PER_RATE * rate, 1))


def _follow(layer: nn.BatchNorm3d, variance: Tensor, mean: Tensor, share: float) -> None:
    """In bounded steps, since a patch with a bleed has a hundred times the usual variance."""
    assert layer.running_mean is not None and layer.running_var is not None
    usual, shift = layer.running_var + layer.eps, mean - layer.running_mean
    layer.running_mean += share * shift.clamp(-usual.sqrt(), usual.sqrt())
    layer.running_var *= (share * ((variance + shift**2 + layer.eps) / usual).log().clamp(-2, 2)).exp()
