"""Running a trained network on a whole volume, in bounded memory."""

import numpy as np
import torch

from qsmprep.networks.base import Batch, Features, Network
from qsmprep.networks.devices import mixed_precision
from qsmprep.networks.geometry import TRAINED_VOXEL_MM, in_training_geometry, is_axial_millimetre
from qsmprep.physics.fourier import thread_count
from qsmprep.physics.grid import Array
from qsmprep.physics.problem import Problem

_CPU_ACTIVATION_BYTES = 1.6e9
_GPU_TILE_VOXELS = 160**3
_NOISIEST_TRAINED = 0.6


def _evaluate(network: Network, features: Features, device: str, tile_voxels: int | None) -> Array:
    network.tile_voxels = tile_voxels
    network.to(device, memory_format=torch.channels_last_3d).eval()  # type: ignore[call-overload]
    with torch.inference_mode(), mixed_precision(torch.device(device)):
        return network(Batch.of([features], device))[0].cpu().numpy()


def _evaluate_with_fallback(network: Network, features: Features, device: str, notes: list[str]) -> Array:
    if device != "cpu":
        for tile_voxels, fallback in ((None, "in tiles"), (_GPU_TILE_VOXELS, "on the CPU")):
            try:
                return _evaluate(network, features, device, tile_voxels)
            except RuntimeError as error:
                if "out of memory" not in str(error).lower():
                    raise
                notes[:] = [f"The GPU ({device}) ran out of memory, so the network ran {fallback}."]
            torch.cuda.empty_cache()
    return _evaluate(network, features, "cpu", int(_CPU_ACTIVATION_BYTES / (4 * network.floats_per_voxel)))


def _range_warnings(network: Network, problem: Problem, features: Features) -> list[str]:
    grid, (finest, coarsest) = problem.grid, TRAINED_VOXEL_MM
    warnings = []
    if min(grid.voxel_size) < finest or max(grid.voxel_size) > coarsest:
        size = " x ".join(f"{v:.2g}" for v in grid.voxel_size)
        warnings.append(f"Voxels of {size} mm are outside the network's trained range, 0.5 to 3 mm: compare with tv.")
    if network.needs_axial_millimetre and not is_axial_millimetre(grid):
        warnings.append("This network needs axial 1 mm input: the field was resampled there and back, which blurs.")
    spectrum = features.spectrum
    if spectrum is not None and np.median(spectrum.error / spectrum.signal) > _NOISIEST_TRAINED:
        warnings.append("The field is noisier than the network's trained range: contrast will be underestimated.")
    return warnings


def run_network(network: Network, problem: Problem, device: str = "cpu") -> tuple[Array, list[str]]:
    """Susceptibility in ppm on the problem's grid, and what the user should be warned of."""
    torch.set_num_threads(thread_count())
    prepared, _, back = in_training_geometry(problem, network.multiple, network.needs_axial_millimetre)
    features = network.features(prepared)
    notes: list[str] = []
    chi = network.to_chi(_evaluate_with_fallback(network, features, device, notes), features)
    return back(chi * prepared.mask) * problem.mask, notes + _range_warnings(network, problem, features)
