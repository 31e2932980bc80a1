"""Local fields with known susceptibility, as varied as the scans that a network will meet."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from qsmprep.anatomy.atlases import RIGHT_OFFSET, indices_of
from qsmprep.anatomy.template import structure_names
from qsmprep.background import remove_background
from qsmprep.masking.quality import with_good_phase
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import Array, Grid, Window, fast_size
from qsmprep.physics.morphology import dilate, erode
from qsmprep.physics.problem import Problem
from qsmprep.simulation.field_errors import in_vivo_error
from qsmprep.simulation.head import AIR_PPM, BONE_PPM, Head, make_head
from qsmprep.simulation.scaffold import BRAIN_CENTRE_MM
from qsmprep.simulation.signal import Protocol, echo_magnitudes, shimmed
from qsmprep.simulation.texture import smooth_noise

EXAMPLES_PER_HEAD = 3
_FIELD_OF_VIEW_MM = (156, 190, 164)
_LONGEST_AXIS = 192
# Scale in mm and largest strength of the shading that has nothing to do with susceptibility.
_BIAS_FIELDS = ((45, 0.25), (6, 0.08), (2, 0.06))


@dataclass(frozen=True)
class Example:
    problem: Problem
    chi: Array


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _random_voxel(rng: np.random.Generator) -> Array:
    kind = rng.random()
    if kind < 0.5:
        return np.full(3, rng.uniform(0.95, 1.12))
    if kind < 0.68:
        return np.full(3, _log_uniform(rng, 1.15, 3.2))
    if kind < 0.78:
        return np.full(3, rng.uniform(0.48, 0.9))
    voxel = np.full(3, _log_uniform(rng, 0.5, 1.3))
    voxel[rng.choice(3, p=(0.1, 0.1, 0.8))] = min(3.1, voxel[0] * rng.uniform(1.4, 4.5))
    return voxel


def _random_b0(rng: np.random.Generator) -> tuple[float, ...]:
    spread = rng.choice([0.0, 0.2, 0.7], p=(0.4, 0.38, 0.22))
    return (*rng.normal(0, spread, 2), 1.0)


def _random_head(voxel: Array, rng: np.random.Generator) -> Head:
    """At fine voxels only a part of the head, to bound the cost."""
    shape = [fast_size(min(int(mm / v), _LONGEST_AXIS)) for mm, v in zip(_FIELD_OF_VIEW_MM, voxel, strict=True)]
    slack = np.maximum(np.array(_FIELD_OF_VIEW_MM) - voxel * shape, 0) / 2
    centre = BRAIN_CENTRE_MM + rng.uniform(-1, 1, 3) * slack
    return make_head(Grid(tuple(shape), tuple(voxel)), rng, centre_mm=centre, variation=0.25)


def _with_lesions(head: Head, rng: np.random.Generator) -> Head:
    places = np.argwhere(erode(head.brain, 4))
    for _ in range(rng.integers(1, 6)):
        centre = head.affine[:3, :3] @ places[rng.integers(len(places))] + head.affine[:3, 3]
        radii = _log_uniform(rng, 2, 11) * rng.uniform(0.75, 1.3, 3)
        ppm = _log_uniform(rng, 0.06, 1.2) if rng.random() < 0.65 else -_log_uniform(rng, 0.06, 0.7)
        grain = smooth_noise(head.grid, _log_uniform(rng, 0.3, 3), rng)
        head = head.with_lesion(centre, radii, ppm * (1 + float(rng.uniform(0, 0.2)) * grain))
    return head


def _random_mask(head: Head, grid: Grid, rng: np.random.Generator) -> Array:
    """From generous to well eroded, and in one of four cut to a slab through the deep nuclei."""
    change = rng.choice([1, 0, 0, -1, -2, -4]) / max(1.0, min(grid.voxel_size))
    mask = dilate(head.brain, round(change)) if change > 0 else erode(head.brain, round(-change))
    pallidum = np.isin(head.labels % RIGHT_OFFSET, indices_of(structure_names(), "pallidum"))
    if rng.random() < 0.28 and pallidum.any():
        height = grid.coordinates()[2]
        middle = np.broadcast_to(height, grid.shape)[pallidum].mean() + rng.normal(2, 5)
        mask = mask & (np.abs(height - middle) < _log_uniform(rng, 30, 80) / 2)
    return mask


def _background(head: Head, grid: Grid, rng: np.random.Generator) -> Array:
    outside = head.chi * ~head.brain
    if rng.random() < 0.4:
        # Unsmoothed steps ring into the brain, as they do in many published phantoms.
        outside = np.select([outside > AIR_PPM / 2, outside < BONE_PPM / 2], [AIR_PPM, BONE_PPM], 0.0)
    outside = np.where(outside < 0, outside * rng.uniform(0, 1.1), outside).astype(np.float32)
    return shimmed(forward_field(outside - np.float32(AIR_PPM), grid, padding=0.2), head.brain, grid)


def _magnitude_and_noise(head: Head, field: Array, grid: Grid, rng: np.random.Generator) -> tuple[Array, Array]:
    """A magnitude whose contrast is only loosely tied to susceptibility, and the field's noise in ppm."""
    tesla = float(rng.choice([1.5, 3.0, 3.0, 7.0]))
    last = rng.uniform(0.015, 0.035) * 3 / tesla
    protocol = Protocol(tuple(np.linspace(0.2, 1, 3) * last), tesla)
    contrast = float(rng.uniform(0, 1.2))
    rate = np.where(head.brain, 20 + contrast * (head.r2star - 20), head.r2star)
    density = head.density + head.brain * (0.78 - head.density) * float(rng.uniform(0, 1.7))
    echoes = list(echo_magnitudes(replace(head, r2star=rate, density=density), field, grid, protocol))
    bias = np.exp(sum(float(rng.uniform(0, top)) * smooth_noise(grid, mm, rng) for mm, top in _BIAS_FIELDS))
    precision = bias * np.sqrt(sum((echo * float(t)) ** 2 for echo, t in zip(echoes, protocol.echo_times, strict=True)))
    typical = _log_uniform(rng, 0.0003, 0.004 if rng.random() < 0.88 else 0.02)
    noise = np.minimum(typical * np.median(precision[head.brain]) / (precision + 1e-9), 0.25)
    magnitude = bias * (np.sqrt(sum(echo**2 for echo in echoes)) if rng.random() < 0.6 else echoes[-1])
    grain = _log_uniform(rng, 0.005, 0.08) * float(magnitude[head.brain].mean())
    return np.abs(magnitude + grain * smooth_noise(grid, rng.uniform(0.2, 0.7), rng)), noise.astype(np.float32)


def _unfamiliar(head: Head, rng: np.random.Generator) -> Array:
    """Susceptibility that follows no anatomy, so that a network cannot recite the template in place of the data."""
    scales = (_log_uniform(rng, low, 2.5 * low) * np.exp(rng.normal(0, 0.3, 3)) for low in (1.2, 3, 7))
    return np.sum([float(rng.uniform(0, 0.006)) * smooth_noise(head.grid, mm, rng) for mm in scales], axis=0)


def _example(head: Head, grid: Grid, rng: np.random.Generator) -> Example:
    if rng.random() < 0.3:
        head = _with_lesions(head, rng)
    mask = _random_mask(head, grid, rng)
    chi = (head.chi + _unfamiliar(head, rng)) * head.brain
    if rng.random() < 0.5:
        chi = ndimage.gaussian_filter(chi, rng.uniform(0.3, 0.65)) * head.brain
    method = str(rng.choice(["none", "vsharp", "pdf", "resharp"], p=(0.25, 0.67, 0.04, 0.04)))
    if method == "none":
        chi = (chi - np.float32(chi[mask].mean() * rng.uniform(0.5, 1.2))) * mask
    field = forward_field(chi, grid, padding=0.2)
    if method != "none":
        field += _background(head, grid, rng)

    magnitude, noise = _magnitude_and_noise(head, field * float(rng.uniform(0, 1)), grid, rng)
    known = rng.choice(["noise", "magnitude", "nothing"], p=(0.55, 0.3, 0.15))
    if known == "nothing" or (method == "none" and rng.random() < 0.5):
        noise = np.full_like(noise, np.median(noise[mask]))
    if rng.random() < (0.3 if method == "none" else 0.62):
        error, arteries = in_vivo_error(head, grid, rng)
        field += error * float(rng.uniform(0.7, 1.35) if rng.random() < 0.7 else rng.uniform(0.1, 0.7))
        magnitude *= 1 + arteries * np.clip(smooth_noise(grid, 6, rng) - 0.4, -0.9, 1)
    field += noise * rng.standard_normal(grid.shape, np.float32)
    if method != "none":
        # Ringing and rim sources are left in, so that networks also bear what is too weak to be detected.
        field, mask = remove_background(field, with_good_phase(mask, field, noise, grid), grid, method, noise, ())

    window = Window.around(mask, grid, 0)
    problem = Problem(
        field * mask, mask, grid, None if known == "nothing" else magnitude, noise if known == "noise" else None
    )
    return Example(problem.transformed(window.cut, window.grid), window.cut((chi - chi[mask].mean()) * mask))


def simulated_examples(seed: int, head_number: int, *, axial: bool = False) -> Iterator[Example]:
    """A few scans of one head. `axial` fixes 1 mm voxels with B0 along the last axis."""
    rng = np.random.default_rng([seed, head_number])
    head = _random_head(np.ones(3) if axial else _random_voxel(rng), rng)
    for _ in range(EXAMPLES_PER_HEAD):
        yield _example(head, replace(head.grid, b0=(0.0, 0.0, 1.0) if axial else _random_b0(rng)), rng)
