"""The gradient-echo signal of a simulated head."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import PROTON_MHZ_PER_TESLA, Array, Grid
from qsmprep.simulation.head import AIR_PPM, Head
from qsmprep.simulation.texture import smooth_noise


@dataclass(frozen=True)
class Protocol:
    """`snr` is the first echo's in the brain; `bipolar` adds a readout ramp of alternating sign."""

    echo_times: tuple[float, ...] = (0.004, 0.010, 0.016, 0.022, 0.028)
    tesla: float = 3.0
    snr: float = 50.0
    coils: int = 1
    bipolar: bool = False

    @property
    def radians_per_ppm_second(self) -> float:
        return 2 * np.pi * PROTON_MHZ_PER_TESLA * self.tesla


def shimmed(field: Array, mask: Array, grid: Grid) -> Array:
    """Less the linear and quadratic harmonics that fit it best in the mask, as shim coils would leave it."""
    x, y, z = (c / 100 for c in grid.coordinates())
    pairs = [a * b for a, b in combinations_with_replacement((x, y, z), 2)]
    terms: list[Array] = [np.ones((1, 1, 1), np.float32), x, y, z, pairs[1], pairs[2], pairs[4]]
    terms += [pairs[0] - pairs[3], pairs[0] - pairs[5]]
    sample = tuple(index[::17] for index in np.nonzero(mask))
    design = np.stack([np.broadcast_to(term, grid.shape)[sample] for term in terms], axis=1)
    weights = np.linalg.lstsq(design, field[sample], rcond=None)[0]
    return field - sum(weight * term for weight, term in zip(weights, terms, strict=True))


def total_field(head: Head, grid: Grid) -> Array:
    """The shimmed field in ppm. Air is subtracted so that the zero padding is air too."""
    return shimmed(forward_field(head.chi - np.float32(AIR_PPM), grid, padding=0.5), head.brain, grid)


def dephasing(field: Array, grid: Grid, radians_per_ppm: float) -> Array:
    """The signal left after the field's gradient has fanned out the spins of a voxel."""
    spread = sum(np.gradient(field, axis=axis) ** 2 for axis in range(3))
    return np.exp(spread * np.float32(-(radians_per_ppm**2) / 24))


def echo_magnitudes(head: Head, field: Array, grid: Grid, protocol: Protocol) -> Iterator[Array]:
    rate = head.r2star * np.float32(protocol.tesla / 3)
    for time in protocol.echo_times:
        decay = np.exp(rate * np.float32(-time))
        yield head.density * decay * dephasing(field, grid, protocol.radians_per_ppm_second * time)


def _sensitivities(grid: Grid, coils: int, rng: np.random.Generator) -> Iterator[Array]:
    offset = smooth_noise(grid, 50, rng)
    if coils == 1:
        yield np.exp(0.12 * smooth_noise(grid, 50, rng) + 1j * offset)
        return
    x, y, z = grid.coordinates()
    for coil in range(coils):
        angle = 2 * np.pi * coil / coils
        across = (x - np.float32(115 * np.cos(angle))) + 1j * (y - np.float32(130 * np.sin(angle)))
        falloff = 1 / (1 + (np.abs(across) ** 2 + (z - 40 * (-1) ** coil) ** 2) / 90**2)
        phase = np.angle(across) + offset + 0.7 * smooth_noise(grid, 45, rng) + rng.uniform(0, 2 * np.pi)
        yield 3 / coils**0.5 * falloff * np.exp(1j * phase)


def acquire(head: Head, field: Array, grid: Grid, protocol: Protocol, rng: np.random.Generator) -> Iterator[Array]:
    """Each coil's complex echoes, echo first."""
    magnitudes = list(echo_magnitudes(head, field, grid, protocol))
    sigma = float(magnitudes[0][head.brain].mean()) / protocol.snr
    ramp = (0.3 + grid.coordinates()[1] / 90) * protocol.bipolar
    for sensitivity in _sensitivities(grid, protocol.coils, rng):
        echoes = np.empty((len(magnitudes), *grid.shape), np.complex64)
        for index, (time, magnitude) in enumerate(zip(protocol.echo_times, magnitudes, strict=True)):
            phase = field * np.float32(protocol.radians_per_ppm_second * time) + (-1) ** index * ramp
            noise = rng.standard_normal((*grid.shape, 2), np.float32).view(np.complex64)[..., 0]
            echoes[index] = sensitivity * magnitude * np.exp(1j * phase) + sigma * noise
        yield echoes
