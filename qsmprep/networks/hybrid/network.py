"""The default inversion: two networks, each for its own band of spatial frequencies.

`Broad` gives all that is coarser than about 8 mm, and so the regional means. It sees the whole brain on one coarse grid
whatever the protocol. `Detail` gives the rest, on the acquired voxels, where the task is mostly to remove noise.
"""

from collections.abc import Sequence
from typing import Any

from qsmprep.decisions import Decision, Force, decide
from qsmprep.inversion.problem import Problem
from qsmprep.networks.base import Network
from qsmprep.networks.features import Features
from qsmprep.networks.geometry import FINEST_VOXEL_MM
from qsmprep.networks.hybrid.broad import Broad, sparsity
from qsmprep.networks.hybrid.detail import Detail
from qsmprep.networks.hybrid.earlier.first_generation import FirstGeneration
from qsmprep.networks.hybrid.earlier.second_generation import SecondGeneration
from qsmprep.physics.grid import Array

# Brains have 2.5 to 3.7, in thin slabs and with a bleed too. Phantoms with little noise have 6 to 60.
_SPARSEST_BRAIN = 5.0


class Hybrid(Network):
    multiple = Detail.multiple
    scale_free = True
    finest_voxel_mm = FINEST_VOXEL_MM

    def __init__(self, width: int = 24, stages: int = 1, broad_width: int = 16, broad_stages: int = 2) -> None:
        super().__init__(generation=3, width=width, stages=stages, broad_width=broad_width, broad_stages=broad_stages)
        self.broad, self.detail = Broad(broad_width, broad_stages), Detail(width, stages)

    def parts(self) -> dict[str, Network]:
        return {"broad": self.broad, "detail": self.detail}

    def merge(
        self, problem: Problem, inputs: Sequence[Features], maps: Sequence[Array], force: Force = ()
    ) -> tuple[Array, tuple[Decision, ...]]:
        """The detailed map, with its broad band exchanged for the other network's, and whether that is a brain's."""
        (broad, detail), mask = maps, problem.mask
        coarse = self.broad.encoding.coarse_grid(problem)
        inside, detail = coarse.down(mask), (detail - detail[mask].mean()) * mask
        chi = detail + coarse.up(broad - inside * (broad.sum() / inside.sum()) - coarse.down(detail))
        return chi, (decide("tv-instead", sparsity(inputs[0]), _SPARSEST_BRAIN, force),)


GENERATIONS: dict[int, type[Network]] = {1: FirstGeneration, 2: SecondGeneration, 3: Hybrid}


def build(generation: int = 3, **options: Any) -> Network:
    if generation not in GENERATIONS:
        raise ValueError("generation is 1, 2 or 3")
    return GENERATIONS[generation](**options)
