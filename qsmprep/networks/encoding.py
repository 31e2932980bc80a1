"""How a local field becomes a network's channels, and its output a susceptibility map."""

import numpy as np

from qsmprep.inversion.problem import Problem
from qsmprep.networks.features import UNIT_PPM, Features
from qsmprep.physics.grid import Array


class Encoding:
    """The plainest one: the field in, susceptibility out, both in fixed units."""

    #: Whether the first channel is the field and no other depends on it, so that a patch's field can be replaced.
    field_stands_alone = True
    #: Whether positions are spatial frequencies, and the first two channels a real and an imaginary part.
    in_k_space = False

    def features(self, problem: Problem) -> Features:
        return Features(problem.field[None] / np.float32(UNIT_PPM), problem.mask, problem.grid)

    def target(self, chi: Array, features: Features) -> Array:
        """The output that stands for `chi`."""
        return chi[None] / np.float32(features.unit_ppm)

    def to_chi(self, output: Array, features: Features) -> Array:
        return output[0] * np.float32(features.unit_ppm)
