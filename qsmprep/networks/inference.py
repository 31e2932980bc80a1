"""Running a trained network on a whole volume, in bounded memory."""

from collections.abc import Sequence
from copy import deepcopy

import torch

from qsmprep.compute.threads import thread_count
from qsmprep.decisions import Decision, Force
from qsmprep.inversion.problem import Problem
from qsmprep.networks.base import Network
from qsmprep.networks.devices import first_line, free_memory, layout, mixed_precision
from qsmprep.networks.features import Batch, Features
from qsmprep.networks.geometry import COARSEST_VOXEL_MM, Move, at_human_scale, in_training_geometry, is_axial_millimetre
from qsmprep.networks.tiling import tiled
from qsmprep.physics.grid import Array, Grid

_CPU_ACTIVATION_BYTES = 1.6e9
_GPU_TILE_VOXELS = 160**3
_NOISIEST_TRAINED = 0.6


def _evaluate(network: Network, features: Features, device: str, tile_voxels: int | None) -> Array:
    # A copy, since the weights could not be fetched back from a GPU that has failed.
    network = network if device == "cpu" else deepcopy(network)
    network.to(device, memory_format=layout(torch.device(device))).eval()  # type: ignore[call-overload]
    with torch.inference_mode(), mixed_precision(torch.device(device)):
        return network(Batch.of([features], device), tiled(tile_voxels, network.multiple))[0].cpu().numpy()


def _evaluate_with_fallback(network: Network, features: Features, device: str, warnings: list[str]) -> Array:
    if device != "cpu":
        for tile_voxels, fallback in ((None, "in tiles"), (_GPU_TILE_VOXELS, "on the CPU")):
            try:
                return _evaluate(network, features, device, tile_voxels)
            except RuntimeError as error:
                if "out of memory" not in str(error).lower():
                    warnings[:] = [f"The GPU ({device}) failed ({first_line(error)}), so the network ran on the CPU."]
                    break
                warnings[:] = [f"The GPU ({device}) ran out of memory, so the network ran {fallback}."]
            finally:
                free_memory(device)
    bytes_per_voxel = 4 * network.activations * network.options["width"]
    return _evaluate(network, features, "cpu", int(_CPU_ACTIVATION_BYTES / bytes_per_voxel))


def _geometry_warnings(network: Network, grid: Grid) -> list[str]:
    finest, coarsest = network.finest_voxel_mm, COARSEST_VOXEL_MM
    warnings = []
    if min(grid.voxel_size) < finest or max(grid.voxel_size) > coarsest:
        size = " x ".join(f"{v:.2g}" for v in grid.voxel_size)
        trained = f"{finest:.1f} to {coarsest:.0f} mm"
        warnings.append(f"Voxels of {size} mm are outside the network's trained range, {trained}: compare with tv.")
    if network.needs_axial_millimetre and not is_axial_millimetre(grid):
        warnings.append("This network needs axial 1 mm input: the field was resampled there and back, which blurs.")
    return warnings


def _placed(network: Network, problem: Problem) -> tuple[Problem, Move, Move]:
    problem = at_human_scale(problem) if network.scale_free else problem
    return in_training_geometry(problem, network.multiple, network.needs_axial_millimetre)


def encode(network: Network, problem: Problem) -> tuple[Features, ...]:
    """The input of each part of the network. This is work for the CPU."""
    torch.set_num_threads(thread_count())
    placed = _placed(network, problem)[0]
    return tuple(part.encoding.features(placed) for part in network.parts().values())


def evaluate(network: Network, inputs: Sequence[Features], device: str) -> tuple[tuple[Array, ...], list[str]]:
    """The output of each part, and what went wrong with the device."""
    torch.set_num_threads(thread_count())
    warnings: list[str] = []
    parts = zip(network.parts().values(), inputs, strict=True)
    return tuple(_evaluate_with_fallback(part, features, device, warnings) for part, features in parts), warnings


def decode(
    network: Network, mask: Array, grid: Grid, inputs: Sequence[Features], outputs: Sequence[Array], force: Force = ()
) -> tuple[Array, list[str], tuple[Decision, ...]]:
    """Susceptibility in ppm on the scan's grid, warnings where the network does not know such scans, and decisions."""
    outline = Problem(mask, mask, grid)
    placed, _, back = _placed(network, outline)
    parts = zip(network.parts().values(), inputs, outputs, strict=True)
    maps = [part.encoding.to_chi(output, features) for part, features, output in parts]
    warnings = _geometry_warnings(network, at_human_scale(outline).grid if network.scale_free else grid)
    if any(one.spectrum is not None and one.spectrum.median_error_ratio > _NOISIEST_TRAINED for one in inputs):
        warnings.append("The field is noisier than the network's trained range: contrast will be underestimated.")
    chi, decisions = network.merge(placed, inputs, maps, force)
    return back(chi * placed.mask) * mask, warnings, decisions


def run_network(
    network: Network, problem: Problem, device: str = "cpu", force: Force = ()
) -> tuple[Array, list[str], tuple[Decision, ...]]:
    """`encode`, `evaluate` and `decode` in turn."""
    inputs = encode(network, problem)
    outputs, device_warnings = evaluate(network, inputs, device)
    chi, warnings, decisions = decode(network, problem.mask, problem.grid, inputs, outputs, force)
    return chi, device_warnings + warnings, decisions
