"""Inversion by a network as three stages, so that a GPU is held only while it works."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from qsmprep.decisions import Force
from qsmprep.networks.devices import first_device
from qsmprep.networks.inputs import Features
from qsmprep.networks.weightfile import Weights, load_network, read_header
from qsmprep.physics.grid import Array
from qsmprep.stages.brain import BrainMask
from qsmprep.stages.local_field import LocalField, inversion_problem
from qsmprep.stages.result import StageResult
from qsmprep.stages.susceptibility import Susceptibility, described, judged_network, remainder

if TYPE_CHECKING:
    from qsmprep.networks.base import Network

# The simulator's field strengths, with room for scanners that run a little under or over their name.
_TRAINED_TESLA = (1.4, 7.1)


@dataclass(frozen=True, eq=False)
class NetworkInput(StageResult):
    parts: tuple[Features, ...]


@dataclass(frozen=True, eq=False)
class NetworkOutput(StageResult):
    parts: tuple[Array, ...]


@lru_cache(maxsize=1)
def _loaded(path: Path, _sha256: str) -> Network:
    return load_network(read_header(path))


def _network(weights: Weights) -> Network:
    """A worker that runs several of the stages loads it once."""
    return _loaded(weights.path, weights.sha256)


def encode_field(brain: BrainMask, local: LocalField, weights: Weights) -> NetworkInput:
    from qsmprep.networks.inference import encode

    problem = remainder(inversion_problem(brain, local), local.strong_sources)
    return NetworkInput(encode(_network(weights), problem))


def evaluate_network(encoded: NetworkInput, weights: Weights, device: str = "cpu") -> NetworkOutput:
    from qsmprep.networks.inference import evaluate

    warnings: list[str] = []
    outputs, found = evaluate(_network(weights), encoded.parts, first_device(device, warnings.append))
    return NetworkOutput(outputs, warnings=(*warnings, *found))


def decode_map(
    brain: BrainMask,
    local: LocalField,
    encoded: NetworkInput,
    evaluated: NetworkOutput,
    tesla: float,
    weights: Weights,
    force: Force = (),
) -> Susceptibility:
    from qsmprep.networks.inference import decode

    rest, method = remainder(inversion_problem(brain, local), local.strong_sources), weights.network
    chi, warnings, decisions = decode(_network(weights), rest.mask, rest.grid, encoded.parts, evaluated.parts, force)
    result = judged_network(rest, chi, decisions, local.strong_sources, method, [*evaluated.warnings, *warnings])
    if not _TRAINED_TESLA[0] <= tesla <= _TRAINED_TESLA[1]:
        result.warnings.append(f"{tesla:.2g} T is outside the trained range, 1.5 to 7 T: compare with tv.")
    return described(result, local, method, weights)
