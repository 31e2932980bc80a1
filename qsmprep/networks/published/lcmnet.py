"""LCMnet (Zhou et al. 2024, doi:10.3389/fnins.2023.1308829).

Latent codes of the field modulate the convolutions that refine a TKD map, and features of field and
magnitude are fused into them.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from qsmprep.inversion.problem import Problem
from qsmprep.networks.base import Network
from qsmprep.networks.encoding import Encoding
from qsmprep.networks.features import UNIT_PPM, Batch, Features
from qsmprep.networks.tiling import Convolve, whole
from qsmprep.physics.dipole import truncated_inverse
from qsmprep.physics.fourier import apply_filter

_TKD_THRESHOLD = 0.15


def _convolution(inputs: int, outputs: int, slope: float = 1.0) -> nn.Sequential:
    convolution = nn.Conv3d(inputs, outputs, 3, padding=1, padding_mode="replicate")
    return nn.Sequential(convolution, nn.Identity() if slope == 1 else nn.LeakyReLU(slope, inplace=True))


def _halved(x: Tensor) -> Tensor:
    return functional.interpolate(x, scale_factor=0.5, mode="trilinear", align_corners=True)


class _Unit(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(inputs, outputs, 0.01), _convolution(outputs, outputs, 0.01)

    def forward(self, x: Tensor) -> Tensor:
        x = self.first(x)
        return x + self.second(x)


class _LatentCode(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv3d(4 * width, 4 * width, 3, stride=(2, 2, 1), padding=1),
            nn.LeakyReLU(0.2),
            nn.Conv3d(4 * width, 8 * width, 3),
            nn.LeakyReLU(0.2),
        )
        self.code = nn.Linear(8 * width, width)
        nn.init.ones_(self.code.bias)

    def forward(self, deep: Tensor, mask: Tensor, pooling: str) -> Tensor:
        """The authors' code sums over the background too, so that a patch's code is far from a whole volume's."""
        features = self.layers(deep).abs()
        if pooling == "paper":
            mask = mask[..., ::2, ::2, :][..., 1:-1, 1:-1, 1:-1]
            features = features * mask
        return self.code(features.sum((2, 3, 4)) / mask.sum((2, 3, 4)).clamp(min=1))


class _Modulated(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.convolution = nn.Conv3d(width, width, 3, padding=1, bias=False)
        self.bias = nn.Parameter(0.001 * torch.randn(width))
        nn.init.normal_(self.convolution.weight, std=(27 * width) ** -0.5)

    def forward(self, x: Tensor, code: Tensor) -> Tensor:
        """Scaling inputs and outputs equals scaling and normalising each sample's own kernel."""
        norm = (code.square() @ self.convolution.weight.square().sum((2, 3, 4)).T + 1e-8).rsqrt()
        x = self.convolution(x * code[..., None, None, None]) * norm[..., None, None, None]
        return functional.leaky_relu(x + self.bias[:, None, None, None], 0.2)


class _FieldMagnitudeStart(Encoding):
    """The magnitude is scaled to a median of 1; without one, the mask stands in."""

    field_stands_alone = False

    def __init__(self, from_tkd: bool) -> None:
        self.from_tkd = from_tkd

    def features(self, problem: Problem) -> Features:
        field, mask = problem.field / np.float32(UNIT_PPM), problem.mask
        inverse = truncated_inverse(problem.kernel, _TKD_THRESHOLD) * (np.abs(problem.kernel) > _TKD_THRESHOLD)
        magnitude = mask if problem.magnitude is None else problem.magnitude * mask
        magnitude = magnitude / max(np.median(magnitude[mask].astype(np.float32)), np.float32(1e-12))
        start = apply_filter(field, inverse) * mask if self.from_tkd else field
        return Features(np.stack([field, magnitude, start]), mask, problem.grid)


class LcmNet(Network):
    """The switches are the paper's ablations. `hfen` and `pooling` follow either the paper or its authors' code."""

    multiple = 16
    needs_axial_millimetre = True
    activations = 12.0

    def __init__(
        self,
        width: int = 32,
        modulation: bool = True,
        fusion: bool = True,
        magnitude: bool = True,
        start: str = "tkd",
        hfen: str = "code",
        pooling: str = "code",
    ) -> None:
        if start not in ("tkd", "field") or {hfen, pooling} - {"code", "paper"}:
            raise ValueError("start is tkd or field, and hfen and pooling are code or paper")
        switches = {"modulation": modulation, "fusion": fusion, "magnitude": magnitude, "start": start, "hfen": hfen}
        super().__init__(_FieldMagnitudeStart(start == "tkd"), width=width, pooling=pooling, **switches)
        self.encoders = nn.ModuleList(_Unit(inputs, width) for inputs in (1, width, width))
        self.deep = nn.ModuleList([_Unit(width, 2 * width), _Unit(2 * width, 4 * width)])
        self.codes = nn.ModuleList(_LatentCode(width) for _ in range(3))
        self.projections = nn.ModuleList(_convolution(width, width) for _ in range(3))
        self.reduction = nn.Conv3d(3 * width, width, 1)
        self.anatomy = nn.Sequential(_convolution(1, width // 2, 0.2), _convolution(width // 2, width, 0.2))
        self.fusions = nn.ModuleList(_convolution(width, width, 0.2) for _ in range(3))
        self.stem = _convolution(1, width, 0.01)
        self.trunk = nn.ModuleList(_Modulated(width) for _ in range(3))
        self.head = nn.Conv3d(width, 1, 1, bias=False)
        self._pass_start_through()

    @torch.no_grad()
    def _pass_start_through(self) -> None:
        """Two channels of the trunk carry each sign of the start through the rectifiers: training begins there."""
        signs, parameters = torch.tensor([1.0, -1.0]), dict(self.named_parameters())
        for name, parameter in parameters.items():
            if name.startswith(("stem.", "trunk.", "fusions.")) or name.endswith(".code.weight"):
                parameter[:2] = 0
        parameters["stem.0.weight"][:2, 0, 1, 1, 1] = self.head.weight[0, :2, 0, 0, 0] = signs
        for block in range(len(self.trunk)):
            parameters[f"trunk.{block}.convolution.weight"][:2, :2, 1, 1, 1] = torch.eye(2)

    def _layers(self, inputs: Tensor) -> Tensor:
        x, magnitude, start, mask = inputs.split(1, dim=1)
        levels = []
        for encoder in self.encoders:
            x = encoder(x)
            levels.append(x)
        for unit in self.deep:
            x = unit(_halved(x))
        deep_mask, pooling = _halved(_halved(mask)), self.options["pooling"]
        projected = [project(level) for project, level in zip(self.projections, levels, strict=True)]
        fused = self.reduction(torch.cat(projected, 1))
        if self.options["magnitude"]:
            fused = fused + self.anatomy(magnitude) * mask
        chi = self.stem(start)
        for block, latent, fusion in zip(self.trunk, self.codes, self.fusions, strict=True):
            code = latent(x, deep_mask, pooling) if self.options["modulation"] else chi.new_ones(chi.shape[:2])
            chi = block(chi, code) + (fusion(fused) if self.options["fusion"] else 0)
        return self.head(chi)

    def forward(self, batch: Batch, convolve: Convolve = whole) -> Tensor:
        return convolve(self._layers, torch.cat([batch.channels, batch.mask], 1))
