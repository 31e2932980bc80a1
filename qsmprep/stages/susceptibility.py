"""Dipole inversion, by any solver or network."""

from dataclasses import dataclass, replace

import numpy as np

from qsmprep.decisions import Decision, Force
from qsmprep.errors import ScanError, UsageError
from qsmprep.inversion.problem import Problem
from qsmprep.inversion.quality import MapQuality, map_quality
from qsmprep.inversion.strong_sources import find_strong_sources, first_pass, without_sources
from qsmprep.inversion.suspects import suspects_in
from qsmprep.methods import DEFAULT_INVERSION, INVERSION, SOLVERS, plugin_facts
from qsmprep.networks.devices import first_device
from qsmprep.networks.weightfile import Weights, load_network, shipped_weights
from qsmprep.physics.grid import Array
from qsmprep.stages.brain import BrainMask
from qsmprep.stages.local_field import LocalField, inversion_problem
from qsmprep.stages.result import Space, StageResult

_FEWEST_VOXELS = 64
_NO_BRAIN = "Most of the object is uniform, as a phantom is and no brain, so this map is tv's and not the network's."


@dataclass(frozen=True)
class Inversion:
    """What `invert` returns.

    Attributes
    ----------
    chi : ndarray, shape (x, y, z)
        Susceptibility in ppm, with zero mean in the mask and 0 outside it.
    field_residual : float
        The share of the field's RMS that the map leaves unexplained.
    warnings : list of str
    quality : MapQuality
        The figures behind them.
    decisions : tuple of Decision
        What was chosen from the field itself.
    """

    chi: Array
    field_residual: float
    warnings: list[str]
    quality: MapQuality | None = None
    decisions: tuple[Decision, ...] = ()


@dataclass(frozen=True, eq=False)
class Susceptibility(StageResult):
    """`chi` is in ppm, and 0 outside `valid`.

    An inversion gives it zero mean. A stored map has been referenced since, by subtracting `offset_ppm`.
    """

    space: Space
    chi: Array
    valid: Array
    method: str
    offset_ppm: float = 0.0


def remainder(problem: Problem, strong_sources: Array | None) -> Problem:
    """What is left for a method to invert."""
    if problem.mask.sum() < _FEWEST_VOXELS or np.ptp(problem.field[problem.mask]) == 0:
        raise ScanError("the field is constant inside the mask, or the mask has next to no voxels")
    return problem if strong_sources is None else without_sources(problem, strong_sources)


def judged(rest: Problem, chi: Array, strong_sources: Array | None, method: str, warnings: list[str]) -> Inversion:
    """`chi` is the method's answer to the `remainder`."""
    if not np.isfinite(chi).all():
        raise ScanError(f"the map from {method} has values that are not numbers")
    quality = map_quality(rest, chi)
    chi = chi if strong_sources is None else chi + strong_sources
    chi = np.where(rest.mask, chi - chi[rest.mask].mean(), 0).astype(np.float32)
    return Inversion(chi, quality.field_residual, warnings + quality.warnings(), quality)


def _is_on(name: str, decisions: tuple[Decision, ...]) -> bool:
    return any(decision.name == name and decision.outcome for decision in decisions)


def judged_network(
    rest: Problem, chi: Array, decisions: tuple[Decision, ...], sources: Array | None, method: str, warnings: list[str]
) -> Inversion:
    """A network knows brains. In a phantom, a solver's map is nearer the truth."""
    if _is_on("tv-instead", decisions):
        chi, warnings = SOLVERS["tv"].load()(rest), [*warnings, *[_NO_BRAIN] * (not decisions[0].forced)]
    return replace(judged(rest, chi, sources, method, warnings), decisions=decisions)


def solve(
    problem: Problem,
    method: str = DEFAULT_INVERSION,
    weights: Weights | None = None,
    device: str = "cpu",
    strong_sources: Array | None = None,
    force: Force = (),
) -> Inversion:
    """A network runs with its shipped weights unless others are given.

    The method is applied to the field that `strong_sources` leave, and they are added back.
    """
    if method not in INVERSION:
        raise UsageError(f"There is no inversion {method!r}: choose from {', '.join(INVERSION)}.")
    if weights and (trained := weights.network) != method:
        raise UsageError(f"{weights.path} holds weights for {trained}, not {method}: use --inversion {trained}.")
    rest = remainder(problem, strong_sources)
    if method in SOLVERS:
        return judged(rest, SOLVERS[method].load()(rest), strong_sources, method, [])
    from qsmprep.networks.inference import run_network

    warnings: list[str] = []
    network = load_network(weights or shipped_weights(method))
    chi, found, decisions = run_network(network, rest, first_device(device, warnings.append), force)
    return judged_network(rest, chi, decisions, strong_sources, method, warnings + found)


def solve_bare_field(problem: Problem, method: str, weights: Weights | None = None, device: str = "cpu") -> Inversion:
    """For a local field from other software.

    A published method runs as it was published. `hybrid`, from its second generation on, includes the first pass.
    """
    if method != "hybrid" or (weights or shipped_weights(method)).options["generation"] == 1:
        return solve(problem, method, weights, device)
    sources = find_strong_sources(problem, suspects_in(remainder(problem, None)))
    result = solve(problem, method, weights, device, sources)
    return replace(result, decisions=(first_pass(sources, problem.grid), *result.decisions))


def invert_by_solver(brain: BrainMask, local: LocalField, method: str) -> Susceptibility:
    result = solve(inversion_problem(brain, local), method, strong_sources=local.strong_sources)
    return described(result, local, method)


def described(result: Inversion, local: LocalField, method: str, weights: Weights | None = None) -> Susceptibility:
    """The map with its facts and its sentence for the methods paragraph."""
    facts = {"Inversion": method, **(result.quality.facts() if result.quality else {})}
    facts |= plugin_facts("InversionPlugin", INVERSION[method])
    sentence = f"Susceptibility was computed by {INVERSION[method].description}"
    if weights:
        sentence += f", with weights {weights.origin}"
        facts |= {"Weights": weights.path.name, "WeightsSha256": weights.sha256}
    sentence += ", and blended with a linear estimate" * _is_on("linear-blend", result.decisions)
    if _is_on("tv-instead", result.decisions):
        sentence += f", and that map was replaced by one from {SOLVERS['tv'].description}"
    if local.strong_sources is not None:
        sentence += ", in a second pass after strong sources had been found by total variation (Wei 2015)"
    return Susceptibility(
        local.space,
        result.chi,
        local.valid,
        method,
        facts=facts,
        decisions=result.decisions,
        warnings=tuple(f"{method}: {warning}" for warning in result.warnings),
        methods=(f"{sentence}.",),
    )
