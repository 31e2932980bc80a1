"""Which processor runs a network, and at what precision."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsmprep.errors import UsageError

if TYPE_CHECKING:
    import torch

DEVICE_PATTERN = re.compile(r"auto|cpu|mps|cuda(:\d+)?")


def _cuda_count() -> int:
    """Torch is asked only where a driver exists, since importing it takes seconds."""
    driver = any(Path(path).exists() for path in ("/dev/nvidiactl", "/dev/dxg", "/dev/kfd"))
    if not driver or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return 0
    import torch

    return torch.cuda.device_count()


def first_line(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")


def free_memory(device: str) -> None:
    import torch

    with suppress(RuntimeError, AssertionError):
        (torch.mps if device == "mps" else torch.cuda).empty_cache()


def _fault_of(device: str) -> str | None:
    """PyTorch also lists cards that its build has no kernels for, so the operations that we need are tried."""
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):
            ones = torch.ones((1, 1, 4, 4, 4), device=device)
            torch.fft.rfftn(torch.nn.functional.conv3d(ones, ones, padding=2), dim=(-3, -2, -1)).abs().sum().item()
    except (RuntimeError, AssertionError, TypeError) as error:
        return first_line(error)
    free_memory(device)
    return None


def gpu_devices(requested: str, warn: Callable[[str], None] = lambda _: None) -> list[str]:
    """The working accelerators that `--device` allows, numbered within CUDA_VISIBLE_DEVICES. None means the CPU."""
    if requested == "cpu":
        return []
    if requested == "mps":
        import torch

        found = ["mps"] if torch.backends.mps.is_available() else []
    else:
        found = [f"cuda:{index}" for index in range(_cuda_count())]
    if requested.startswith("cuda:"):
        found = [device for device in found if device == requested]
    if not found and requested != "auto":
        raise UsageError(
            f"PyTorch sees no device {requested} here: check the driver and CUDA_VISIBLE_DEVICES, or use --device cpu."
        )
    faults = {device: fault for device in found if (fault := _fault_of(device))}
    for device, fault in faults.items():
        if requested != "auto" and len(faults) == len(found):
            raise UsageError(f"This PyTorch cannot use {device} ({fault}): install one that can, or use --device cpu.")
        warn(f"This PyTorch cannot use {device} ({fault}), so the networks run without it.")
    return [device for device in found if device not in faults]


def first_device(requested: str, warn: Callable[[str], None] = lambda _: None) -> str:
    return [*gpu_devices(requested, warn), "cpu"][0]


def layout(device: torch.device) -> torch.memory_format:
    """Channels last is the faster one, but PyTorch has open bugs in it on MPS."""
    import torch

    return torch.contiguous_format if device.type == "mps" else torch.channels_last_3d


def has_fast_bfloat16(device: torch.device) -> bool:
    import torch

    if os.environ.get("QSMPREP_FLOAT32"):
        return False
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def mixed_precision(device: torch.device) -> AbstractContextManager[Any]:
    """bfloat16 convolutions where the hardware has them, float32 elsewhere."""
    import torch

    from qsmprep.networks.float32_cpu import Float32OnCpu

    if device.type == "cpu" and not has_fast_bfloat16(device):
        return Float32OnCpu()
    return torch.autocast(device.type, torch.bfloat16, enabled=has_fast_bfloat16(device))


def keep_small_convolutions_exact(network: torch.nn.Module) -> None:
    """On the CPU, PyTorch 2.13's bfloat16 weight gradient is wrong for a volume smaller than the kernel."""
    import torch

    suspended: list[bool] = []

    def before(layer: Any, inputs: tuple[torch.Tensor]) -> tuple[torch.Tensor]:
        suspended.append(torch.is_autocast_enabled("cpu") and min(inputs[0].shape[2:]) < max(layer.kernel_size))
        if not suspended[-1]:
            return inputs
        torch.set_autocast_enabled("cpu", False)
        return (inputs[0].float(),)

    def after(*_: Any) -> None:
        if suspended.pop():
            torch.set_autocast_enabled("cpu", True)

    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv3d):
            layer.register_forward_pre_hook(before)
            layer.register_forward_hook(after)
