"""Inversion by a network as three stages, so that a GPU is held only while it works. Together they are `invert`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from qsmprep.networks.devices import first_device
from qsmprep.networks.weightfile import Weights, load_network, read_header
from qsmprep.physics.grid import Array
from qsmprep.stages.brain import BrainMask
from qsmprep.stages.local_field import LocalField, inversion_problem
from qsmprep.stages.result import StageResult
from qsmprep.stages.susceptibility import Susceptibility, described, judged, remainder
from qsmprep.stages.total_field import TotalField

if TYPE_CHECKING:
    from qsmprep.networks.base import Network
    from qsmprep.networks.features import Features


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


def encode_field(brain: BrainMask, total: TotalField, local: LocalField, weights: Weights) -> NetworkInput:
    from qsmprep.networks.inference import encode

    problem = remainder(inversion_problem(brain, total, local), local.strong_sources)
    return NetworkInput(encode(_network(weights), problem))


def evaluate_network(encoded: NetworkInput, weights: Weights, device: str = "cpu") -> NetworkOutput:
    from qsmprep.networks.inference import evaluate

    warnings: list[str] = []
    outputs, found = evaluate(_network(weights), encoded.parts, first_device(device, warnings.append))
    return NetworkOutput(outputs, warnings=(*warnings, *found))


def decode_map(
    brain: BrainMask,
    total: TotalField,
    local: LocalField,
    encoded: NetworkInput,
    evaluated: NetworkOutput,
    tesla: float,
    weights: Weights,
) -> Susceptibility:
    from qsmprep.networks.inference import decode

    rest, method = remainder(inversion_problem(brain, total, local), local.strong_sources), weights.network
    chi, warnings = decode(_network(weights), rest.mask, rest.grid, encoded.parts, evaluated.parts)
    result = judged(rest, chi, local.strong_sources, method, [*evaluated.warnings, *warnings])
    return described(result, local, tesla, method, weights)
