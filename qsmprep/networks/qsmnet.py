"""QSMnet (Yoon et al. 2018, doi:10.1016/j.neuroimage.2018.06.030): a U-Net of 5x5x5 convolutions."""

from itertools import product

from torch import Tensor

from qsmprep.networks.base import Batch, Network
from qsmprep.networks.unet import UNet


def _edges(volume: Tensor) -> Tensor:
    """Rectified differences to the 26 neighbours, the nearer ones counting more."""
    centre = volume[..., 1:-1, 1:-1, 1:-1]
    a, b, c = centre.shape[2:]
    total = centre.new_zeros(centre.shape)
    for i, j, k in product(range(3), repeat=3):
        if distance := ((i - 1) ** 2 + (j - 1) ** 2 + (k - 1) ** 2) ** 0.5:
            total = total + (centre - volume[..., i : i + a, j : j + b, k : k + c]).relu() / (26 * distance)
    return total


class QsmNet(Network):
    multiple = 16
    needs_axial_millimetre = True

    def __init__(self, width: int = 32, slope: float = 0.1) -> None:
        super().__init__(width=width, slope=slope)
        self.body = UNet(1, width, kernel=5, up_kernel=2, padding="zeros", slope=slope)

    def forward(self, batch: Batch) -> Tensor:
        return self.convolve(self.body, batch.channels)

    def training_loss(self, batch: Batch, target: Tensor) -> Tensor:
        chi = self(batch)
        model = ((batch.field_of(chi) - batch.channels) * batch.mask).abs().mean()
        return (chi - target).abs().mean() + 0.5 * model + 0.1 * (_edges(chi) - _edges(target)).abs().mean()
