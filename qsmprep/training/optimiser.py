"""Adam, AdamW, or Muon for the convolution kernels and AdamW for the rest, with state that safetensors can hold."""

from contextlib import nullcontext

import torch
from torch import Tensor, nn

from qsmprep.networks.devices import has_fast_bfloat16
from qsmprep.networks.float32_cpu import Float32OnCpu
from qsmprep.training.recipe import TrainingRecipe

_FEWEST_CHANNELS = 4
# `muon` moves every weight as far as AdamW would, which is several times too far for the small weights of a wide layer.
# `spectral-muon` moves every kernel by the same share of its size: as far as `muon` moves one with 400 inputs.
_MUON_STEPS = {"muon": ("match_rms_adamw", 1.0), "spectral-muon": ("original", 4.0)}


def _as_matrix(values: Tensor, kernel: Tensor) -> Tensor:
    """One row for each filter, in the order of the kernel's memory, so that the kernel's own matrix is a view of it."""
    return (values if kernel.is_contiguous() else values.permute(0, 2, 3, 4, 1)).flatten(1)


class Optimiser:
    def __init__(self, network: nn.Module, recipe: TrainingRecipe) -> None:
        self._network, self._recipe = network, recipe
        kernels = [p for p in network.parameters() if p.ndim == 5 and min(p.shape[:2]) >= _FEWEST_CHANNELS]
        self._kernels = kernels if recipe.optimizer in _MUON_STEPS else []
        self._matrices = [_as_matrix(kernel.detach(), kernel) for kernel in self._kernels]
        others = [p for p in network.parameters() if all(p is not kernel for kernel in self._kernels)]
        adam, betas = torch.optim.Adam if recipe.optimizer == "adam" else torch.optim.AdamW, recipe.betas
        self._parts: list[torch.optim.Optimizer] = [
            adam(others, betas=(betas[0], betas[1]), weight_decay=recipe.weight_decay)
        ]
        self._factors = [1.0]
        if self._matrices:
            scaling, factor = _MUON_STEPS[recipe.optimizer]
            self._parts.append(torch.optim.Muon(self._matrices, weight_decay=0.05 / factor, adjust_lr_fn=scaling))
            self._factors.append(factor)

    def step(self, loss: Tensor, rate: float) -> None:
        self._network.zero_grad()
        loss.backward()
        if self._recipe.gradient_clip:
            nn.utils.clip_grad_norm_(self._network.parameters(), self._recipe.gradient_clip)
        for kernel, matrix in zip(self._kernels, self._matrices, strict=True):
            matrix.grad = None if kernel.grad is None else _as_matrix(kernel.grad, kernel)
        with Float32OnCpu() if loss.is_cpu and not has_fast_bfloat16(loss.device) else nullcontext():
            for part, factor in zip(self._parts, self._factors, strict=True):
                part.param_groups[0]["lr"] = factor * rate
                part.step()

    def tensors(self) -> dict[str, Tensor]:
        return {
            f"{number}.{index}.{name}": value
            for number, part in enumerate(self._parts)
            for index, state in part.state_dict()["state"].items()
            for name, value in state.items()
        }

    def restore(self, tensors: dict[str, Tensor]) -> None:
        states = [part.state_dict() for part in self._parts]
        for key, value in tensors.items():
            number, index, name = key.split(".")
            states[int(number)]["state"].setdefault(int(index), {})[name] = value
        for part, state in zip(self._parts, states, strict=True):
            part.load_state_dict(state)
