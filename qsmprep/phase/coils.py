"""Combining receive coils without phase singularities, one coil in memory at a time.

Each coil's complex sensitivity is estimated against a common reference and smoothed; the coils are
then summed with those as matched weights.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from qsmprep.masking.intensity import foreground, object_radius
from qsmprep.phase.unwrap import unwrap_path
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import smooth, smooth_inside

Coils = Callable[[], Iterable[Array]]


def _phase_at_first_echo(coils: Coils, times: Sequence[float], grid: Grid) -> tuple[Array, Array]:
    """MCPC-3D-S (Eckstein et al. 2018): the step between echoes is free of coil offsets, and scales back to TE1."""
    step, power = np.zeros(grid.shape, np.complex64), np.zeros(grid.shape, np.float32)
    for echoes in coils():
        step += echoes[1] * echoes[0].conj()
        power += np.abs(echoes[0]) ** 2
    signal = foreground(np.sqrt(np.abs(step)), level=0.05)
    unwrapped = np.where(signal, unwrap_path(np.angle(step), signal, grid), np.angle(step))
    return unwrapped * np.float32(times[0] / (times[1] - times[0])), np.sqrt(power)


def _virtual_coil_phase(coils: Coils, grid: Grid) -> tuple[Array, Array]:
    """A virtual reference coil (Parker et al. 2014): all coils in phase at the spot that they all see."""
    power, log_sum = np.zeros((2, *grid.shape), np.float32)
    for echoes in coils():
        power += np.abs(echoes[0]) ** 2
        log_sum += np.log(np.abs(echoes[0]) + np.float32(1e-20))
    magnitude = np.sqrt(power)
    signal = foreground(magnitude)
    sigma_mm = object_radius(signal, grid) / 8
    shared = np.where(
        smooth_inside(signal, np.ones_like(power), grid, sigma_mm) > 0.5,
        smooth_inside(log_sum, signal, grid, sigma_mm),
        -np.inf,
    )
    spot = np.zeros(grid.shape, np.float32)
    spot.flat[np.argmax(shared)] = 1
    spot = smooth(spot, grid, sigma_mm)
    virtual = np.zeros(grid.shape, np.complex64)
    for echoes in coils():
        offset = np.angle((spot * echoes[0] * virtual.conj()).sum())
        # Evener weights keep the sum's own phase nearer to harmonic, so that background removal takes it.
        virtual += echoes[0] * np.exp(-1j * offset) / np.sqrt(np.abs(echoes[0]) + np.float32(1e-20))
    return np.angle(virtual), magnitude


def combine_coils(coils: Coils, echo_times: Sequence[float], grid: Grid) -> Array:
    """Complex echoes from a callable that yields each coil's complex echoes, and is called more than once."""
    multi_echo = len(echo_times) > 1
    reference, magnitude = (
        _phase_at_first_echo(coils, echo_times, grid) if multi_echo else _virtual_coil_phase(coils, grid)
    )
    sigma_mm = max(object_radius(foreground(magnitude), grid) / 20, min(grid.voxel_size))
    unwind = np.exp(-1j * reference) * (magnitude / magnitude.max())
    combined, norm = np.zeros((len(echo_times), *grid.shape), np.complex64), np.zeros(grid.shape, np.float32)
    for echoes in coils():
        sensitivity = smooth(echoes[0] * unwind, grid, sigma_mm)
        combined += echoes * sensitivity.conj()
        norm += np.abs(sensitivity) ** 2
    return combined / np.sqrt(np.maximum(norm, np.float32(1e-30)))
