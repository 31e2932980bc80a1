"""Ways around the slow paths that PyTorch takes on processors without bfloat16."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

# PyTorch gives a single volume to oneDNN only if channels times its first two sides exceed this.
_LARGEST_LEFT_TO_FALLBACK = 20480


def _takes_fallback(x: Tensor) -> bool:
    return len(x) == 1 and prod(x.shape[:4]) <= _LARGEST_LEFT_TO_FALLBACK


def _in_halves(x: Tensor, kernel: Tensor, bias: Tensor | None, padding: Sequence[int]) -> Tensor:
    """Cut and joined with the channels last, so that gradients keep that layout."""
    slices = functional.pad(x.movedim(1, -1).squeeze(0), (0, 0, 0, 0, 0, 0, padding[0], padding[0]))
    half = len(slices) // 2 - 1
    halves = torch.stack([slices[: half + 2], slices[half:]]).movedim(-1, 1)
    halves = torch.conv3d(halves, kernel, bias, padding=(0, *padding[1:]))
    return halves.movedim(1, -1).flatten(0, 1).unsqueeze(0).movedim(-1, 1)


def _convolve(x: Tensor, kernel: Tensor, bias: Tensor | None, *layout: Any) -> Tensor:
    stride, padding, dilation, groups = layout
    if x.ndim == 5 and stride == dilation == (1, 1, 1) and groups == 1 and isinstance(padding, tuple):
        if kernel.shape[2:] == (1, 1, 1) and not any(padding):
            return functional.linear(x.movedim(1, -1), kernel.flatten(1), bias).movedim(-1, 1)
        if kernel.shape[2] == 3 and x.shape[2] > 2 and x.shape[2] % 2 == 0 and _takes_fallback(x):
            return _in_halves(x, kernel, bias, padding)
    return torch.conv3d(x, kernel, bias, *layout)


class Float32OnCpu(TorchFunctionMode):
    """Makes a training step up to ten times faster.

    A small volume is convolved as a batch of its two halves, gradients keep their channels last, and Muon's matrices
    stay in float32.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is Tensor.bfloat16:
            return args[0].clone()
        if func is torch.conv3d and len(args) == 7:
            return _convolve(*args)
        return func(*args, **kwargs or {})
