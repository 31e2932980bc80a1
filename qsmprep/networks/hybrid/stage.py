"""The small U-Nets that refine hybrid's estimates. Their channels are scaled by the scan's conditions."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional


def bounded(gate: Tensor) -> Tensor:
    """Gate and proposal both grow with a source, so an open-ended gate would blow up at a haemorrhage."""
    return 2 * torch.tanh(gate / 2)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = nn.Conv3d(width, width, 3, padding=1), nn.Conv3d(width, width, 3, padding=1)
        self.gain = nn.Linear(32, width)

    def forward(self, x: Tensor, condition: Tensor) -> Tensor:
        gain = 1 + self.gain(condition)[..., None, None, None]
        hidden = self.first(x).relu_()
        return x + self.second(hidden * gain) if torch.is_grad_enabled() else self.second(hidden.mul_(gain)).add_(x)


class _UNet(nn.Module):
    """Three levels, the first at half resolution, where wide convolutions cost an eighth."""

    def __init__(self, width: int) -> None:
        super().__init__()
        widths = (width, 2 * width, 3 * width)
        steps = list(pairwise(widths))
        self.encoders = nn.ModuleList(_Block(w) for w in widths)
        self.downs = nn.ModuleList(nn.Conv3d(a, b, 2, stride=2) for a, b in steps)
        self.middle = _Block(widths[2])
        self.ups = nn.ModuleList(nn.ConvTranspose3d(b, a, 2, stride=2) for a, b in steps)
        self.decoders = nn.ModuleList(_Block(w) for w in widths[:2])

    def levels(self, x: Tensor, condition: Tensor) -> Tensor:
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            skips.append(encoder(x, condition))
            x = down(skips[-1])
        x = self.middle(self.encoders[-1](x, condition), condition)
        for level in (1, 0):
            x = self.decoders[level](skips.pop() + self.ups[level](x), condition)
        return x


class Stage(_UNet):
    """It returns a correction, three gates, and any channels of notes for the next stage."""

    def __init__(self, width: int, notes_in: int, notes_out: int) -> None:
        super().__init__(width)
        self.stem = nn.Conv3d(8 + notes_in, width, 2, stride=2)
        self.head = nn.ConvTranspose3d(width, 4 + notes_out, 2, stride=2, bias=False)
        nn.init.zeros_(self.head.weight[:, :4])

    def forward(self, volumes: Tensor, condition: Tensor) -> Tensor:
        return self.head(self.levels(self.stem(volumes), condition)).contiguous()


def _doubled(volumes: Tensor) -> Tensor:
    """Linear interpolation to twice the size, as matrix products, whose gradient is many times quicker."""
    for _ in range(3):
        rows = torch.eye(volumes.shape[2], device=volumes.device)[None]
        volumes = volumes.movedim(2, -1) @ functional.interpolate(rows, scale_factor=2, mode="linear")[0]
    return volumes


class Gates(_UNet):
    """Smooth, bounded weights, which stay the same when the first `signed` channels of the input change sign.

    Gates with a value of their own in every voxel learn to turn patterns as fine as the grid into broad, false blobs.
    """

    def __init__(self, width: int, signed: int, unsigned: int, gates: int) -> None:
        super().__init__(width)
        self.signed = nn.Conv3d(signed, width, 4, stride=2, padding=1, bias=False)
        self.unsigned = nn.Conv3d(unsigned, width, 2, stride=2)
        self.head = nn.Conv3d(width, gates, 1)
        nn.init.normal_(self.signed.weight, std=self.signed.weight[0].numel() ** -0.5)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, volumes: Tensor, condition: Tensor) -> Tensor:
        signed, unsigned = volumes.split([self.signed.in_channels, self.unsigned.in_channels], 1)
        x = self.signed(signed).square().log1p() + self.unsigned(unsigned)
        gates = bounded(self.head(self.levels(x, condition)).float())
        with torch.autocast(volumes.device.type, enabled=False):
            return _doubled(gates)
