"""Batch normalisation for batches of one or two patches.

A small batch's own statistics would hide each patch's amplitude, so the statistics are fixed early. They then no longer
cancel a kernel's growth. The deep levels of a U-Net, whose gradients are mostly noise, grow until the next rectifier
has learnt to shut them out for good, unless their kernels' norms are fixed too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch import Tensor, nn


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
