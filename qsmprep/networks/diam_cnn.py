"""DIAM-CNN (Si et al. 2023, doi:10.3389/fnins.2023.1165446): a U-Net fed the field split by the dipole kernel."""

import numpy as np
from torch import Tensor

from qsmprep.networks.base import UNIT_PPM, Batch, Features, Network
from qsmprep.networks.unet import UNet
from qsmprep.physics.fourier import apply_filter
from qsmprep.physics.problem import Problem


class DiamCnn(Network):
    multiple = 16
    needs_axial_millimetre = True

    def __init__(self, width: int = 32, threshold: float = 0.3) -> None:
        super().__init__(width=width, threshold=threshold)
        self.body = UNet(3, width, kernel=3, up_kernel=3, padding="replicate", slope=0.0)

    def features(self, problem: Problem) -> Features:
        field = problem.field / np.float32(UNIT_PPM)
        faithful = apply_filter(field, np.abs(problem.kernel) > self.options["threshold"]) * problem.mask
        return Features(np.stack([field, faithful, field - faithful]), problem.mask, problem.grid)

    def forward(self, batch: Batch) -> Tensor:
        return self.convolve(self.body, batch.channels)

    def training_loss(self, batch: Batch, target: Tensor) -> Tensor:
        error = self(batch) - target
        field_error = batch.field_of(error)
        edges = sum(e.diff(dim=axis).abs().mean() for e in (error, field_error) for axis in (2, 3, 4))
        return error.abs().mean() + 0.5 * field_error.abs().mean() + 0.1 * edges
