"""k-QSM (He et al. 2022, doi:10.3389/fnins.2022.837721): a residual network that corrects TKD in k-space.

The spectrum is divided by a fixed radial envelope on the way in and multiplied by it on the way
out. The authors' unscaled input depends on matrix size and spans four orders of magnitude.
"""

import numpy as np
import scipy.fft
import torch
from torch import Tensor, nn

from qsmprep.inversion.problem import Problem
from qsmprep.networks.base import Network
from qsmprep.networks.encoding import Encoding
from qsmprep.networks.features import UNIT_PPM, Batch, Features
from qsmprep.networks.tiling import Convolve, whole
from qsmprep.physics.dipole import dipole_kernel, truncated_inverse
from qsmprep.physics.fourier import squared_frequency
from qsmprep.physics.grid import Array, Grid

_SLOPE = 0.1
_SIGNED_PARTS = ((1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0))
# Brings D to the size of the other channels. The first layer is linear, so this changes only its initial weights.
KERNEL_GAIN = 8.0


def _envelope(grid: Grid) -> Array:
    per_voxel = squared_frequency(grid, half=False) * np.float32(grid.voxel_volume ** (2 / 3))
    return np.fft.fftshift(np.float32(0.25) * (per_voxel + np.float32(0.015**2)) ** -0.7)


def _centred_spectrum(volume: Array) -> Array:
    return np.fft.fftshift(scipy.fft.fftn(np.fft.ifftshift(volume)))


class _TkdSpectrum(Encoding):
    """The fourth channel is the envelope, which only the loss and the way back use.

    The unit is that of the paper's unnormalised spectrum.
    """

    field_stands_alone, in_k_space = False, True

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold

    def features(self, problem: Problem) -> Features:
        grid = problem.grid
        kernel, envelope = np.fft.fftshift(dipole_kernel(grid, half=False)), _envelope(grid)
        unit = UNIT_PPM * float(problem.mask.sum()) ** 0.5
        tkd = _centred_spectrum(problem.field) * truncated_inverse(kernel, self.threshold)
        tkd /= envelope * np.float32(unit)
        channels = np.stack([tkd.real, tkd.imag, KERNEL_GAIN * kernel, envelope])
        return Features(channels, np.ones(grid.shape, bool), grid, unit)

    def target(self, chi: Array, features: Features) -> Array:
        spectrum = _centred_spectrum(chi) / (features.channels[3] * np.float32(features.unit_ppm))
        return np.stack([spectrum.real, spectrum.imag])

    def to_chi(self, output: Array, features: Features) -> Array:
        spectrum = (output[0] + 1j * output[1]) * features.channels[3] * np.float32(features.unit_ppm)
        chi = np.fft.fftshift(scipy.fft.ifftn(np.fft.ifftshift(spectrum)))
        return np.abs(chi) * np.sign(chi.real)


class _Block(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv3d(width, width, 3, padding=1),
            nn.LeakyReLU(_SLOPE, inplace=True),
            nn.Dropout3d(dropout),
            nn.Conv3d(width, width, 3, padding=1),
        )

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.leaky_relu_(self.layers(x) + x, _SLOPE)


@torch.no_grad()
def _start_as_identity(convolutions: list[nn.Conv3d]) -> None:
    """Four channels carry each sign of both parts through the rectifiers, so that training starts at TKD."""
    stem, *blocks, first_tail, second_tail, head = convolutions
    signs, carried = torch.tensor(_SIGNED_PARTS), len(_SIGNED_PARTS)
    for layer in (stem, *blocks[1::2], first_tail, second_tail, head):
        layer.weight[:carried] = 0
        assert layer.bias is not None
        layer.bias[:carried] = 0
    stem.weight[:carried, :2, 1, 1, 1], head.weight[:, :carried, 1, 1, 1] = signs, signs.T
    for layer in (first_tail, second_tail):
        layer.weight[:carried, :carried, 1, 1, 1] = torch.eye(carried)


class KQsm(Network):
    multiple = 2

    def __init__(self, width: int = 32, threshold: float = 0.1, consistency: float = 1.0, dropout: float = 0.2) -> None:
        super().__init__(
            _TkdSpectrum(threshold), width=width, threshold=threshold, consistency=consistency, dropout=dropout
        )

        def layer(inputs: int) -> list[nn.Module]:
            return [nn.Conv3d(inputs, width, 3, padding=1), nn.LeakyReLU(_SLOPE, inplace=True)]

        blocks = (_Block(width, dropout) for _ in range(8))
        self.body = nn.Sequential(*layer(3), *blocks, *layer(width), *layer(width), nn.Conv3d(width, 2, 3, padding=1))
        if width >= len(_SIGNED_PARTS):
            _start_as_identity([layer for layer in self.body.modules() if isinstance(layer, nn.Conv3d)])

    def forward(self, batch: Batch, convolve: Convolve = whole) -> Tensor:
        return convolve(self.body, batch.channels[:, :3])
