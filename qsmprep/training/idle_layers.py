"""Emptying the levels that a U-Net has switched off in training.

Small patches give the deepest levels little to learn, so a rectifier after them may close for good. Nothing then checks
their gain, which can reach 1e10, and a rare input that reopens the rectifier ruins part of the map.
"""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from qsmprep.networks.published.unet import UNet


def empty_idle_layers(network: nn.Module, losses: Iterable[Tensor]) -> None:
    """Zeroes each tensor of a U-Net on which none of the losses depends. They are drawn only while one is left."""
    idle = [tensor for part in network.modules() if isinstance(part, UNet) for tensor in part.parameters()]
    remaining = iter(losses)
    while idle and (loss := next(remaining, None)) is not None:
        gradients = torch.autograd.grad(loss, idle)
        idle = [tensor for tensor, gradient in zip(idle, gradients, strict=True) if not gradient.any()]
    for tensor in idle:
        nn.init.zeros_(tensor)
