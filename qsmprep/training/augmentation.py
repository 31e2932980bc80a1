"""Further examples made from each one, as the papers make them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from qsmprep.inversion.problem import Problem
from qsmprep.physics.dipole import forward_field
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import smooth
from qsmprep.simulation.changes import random_ellipsoid
from qsmprep.simulation.examples import Example
from qsmprep.simulation.populations import log_uniform
from qsmprep.simulation.texture import smooth_noise
from qsmprep.training.recipe import GRAIN_MM, TrainingRecipe

_SOURCE_RADII_MM, _SOURCES = (2, 8), 5
_NOISE_PPM = 0.001
_GRAIN_PPM = TrainingRecipe.grain_ppm
_WITHOUT_MAGNITUDE, _CONTRAST_GAINS = 0.25, (-1.0, 1.5)
_SHADING_SD, _SHADING_MM = 0.15, 20


def _simulated(problem: Problem, chi: Array, rng: np.random.Generator, noise_ppm: float = _NOISE_PPM) -> Example:
    chi = (chi - chi[problem.mask].mean()) * problem.mask
    field = forward_field(chi, problem.grid, padding=0.3) + noise_ppm * rng.standard_normal(chi.shape, np.float32)
    return Example(replace(problem, field=field * problem.mask), chi)


def _turn(grid: Grid, degrees: float, rng: np.random.Generator) -> Array:
    """About a random axis across B0."""
    axis = np.cross(grid.b0, rng.normal(size=3))
    return Rotation.from_rotvec(degrees * axis / np.linalg.norm(axis), degrees=True).as_matrix()


def rotated(example: Example, degrees: float, rng: np.random.Generator) -> Example:
    """DIAM-CNN: the head turned against B0, with the field that it then makes."""
    grid = example.problem.grid
    voxel, centre = np.array(grid.voxel_size), (np.array(grid.shape) - 1) / 2
    matrix = _turn(grid, degrees, rng) * voxel / voxel[:, None]

    def turned(volume: Array) -> Array:
        moved = ndimage.affine_transform(volume.astype(np.float32), matrix, centre - matrix @ centre, order=1)
        return moved > 0.5 if volume.dtype == bool else moved

    return _simulated(example.problem.transformed(turned, grid), turned(example.chi), rng)


def with_tilted_dipole(example: Example, degrees: float, rng: np.random.Generator) -> Example:
    """k-QSM: the same map under another dipole kernel."""
    grid = example.problem.grid
    tilted = replace(grid, b0=tuple(_turn(grid, degrees, rng) @ grid.b0))
    return _simulated(replace(example.problem, grid=tilted), example.chi, rng)


def scaled(example: Example, factor: float) -> Example:
    field, chi = (np.float32(factor) * volume for volume in (example.problem.field, example.chi))
    rescans = tuple(replace(scan, field=np.float32(factor) * scan.field) for scan in example.rescans)
    return replace(example, problem=replace(example.problem, field=field), chi=chi, rescans=rescans)


def with_sources(example: Example, largest_ppm: float, rng: np.random.Generator) -> Example:
    """LCMnet: spheres of either sign."""
    chi, places = example.chi.copy(), np.argwhere(example.problem.mask)
    for centre in rng.choice(places, _SOURCES):
        sphere = random_ellipsoid(example.problem.grid, centre, np.full(3, rng.uniform(*_SOURCE_RADII_MM)), rng)
        chi[sphere] = rng.uniform(-largest_ppm, largest_ppm)
    return _simulated(example.problem, chi, rng)


def retextured(example: Example, rng: np.random.Generator, grain_ppm: tuple[float, ...] = _GRAIN_PPM) -> Example:
    """A nearly noiseless scan of a map that anatomy does not predict, so that only the field can tell what it is.

    Trained on heads alone, a network takes unfamiliar grain for noise, and guesses broad contrast from the anatomy.
    """
    problem, grid = example.problem, example.problem.grid
    chi = example.chi - float(rng.uniform(0, 1.1)) * smooth(example.chi, grid, log_uniform(rng, 6, 16))
    chi *= float(rng.choice([-1, 1]) * rng.uniform(0.5, 1.1))
    for mm, largest_ppm in zip(GRAIN_MM, grain_ppm, strict=True):
        patchiness = np.exp(0.35 * np.clip(smooth_noise(grid, 15, rng), -2, 2))
        grain = smooth_noise(grid, mm * np.exp(rng.normal(0, 0.2, 3)), rng)
        chi += float(rng.uniform(0, largest_ppm)) * patchiness * grain
    return _simulated(replace(problem, noise=None), chi, rng, log_uniform(rng, 0.0003, 0.002))


def _field_error(example: Example) -> Array:
    problem = example.problem
    return (problem.field - forward_field(example.chi, problem.grid, padding=0.3)) * problem.mask


def retextured_with_error(
    example: Example,
    rng: np.random.Generator,
    gains: tuple[float, ...] = (0, 1),
    grain_ppm: tuple[float, ...] = _GRAIN_PPM,
) -> Example:
    """The same with the scan's field error times a gain in this range, as a living brain has both grain and error."""
    copy = retextured(example, rng, grain_ppm)
    field = copy.problem.field + float(rng.uniform(gains[0], gains[1])) * _field_error(example)
    return replace(copy, problem=replace(example.problem, field=field))


def with_other_magnitude(example: Example, rng: np.random.Generator) -> Example:
    """Another contrast and shading, or no magnitude: a network would otherwise read the map off the simulator's."""
    problem = example.problem
    if problem.magnitude is None or rng.random() < _WITHOUT_MAGNITUDE:
        return replace(example, problem=replace(problem, magnitude=None))
    contrast = problem.magnitude / np.median(problem.magnitude[problem.mask]) - 1
    shading = np.exp(_SHADING_SD * smooth_noise(problem.grid, _SHADING_MM, rng))
    magnitude = np.maximum(1 + float(rng.uniform(*_CONTRAST_GAINS)) * contrast, 0) * shading * problem.mask
    return replace(example, problem=replace(problem, magnitude=magnitude))


def _with_copies(example: Example, recipe: TrainingRecipe, rng: np.random.Generator) -> Iterator[Example]:
    yield scaled(example, -1) if rng.random() < recipe.negated else example
    for _ in range(recipe.retextured_with_error):
        yield retextured_with_error(example, rng, recipe.error_gains, recipe.grain_ppm)
    if recipe.augmented < 1 and rng.random() >= recipe.augmented:
        return
    yield from (retextured(example, rng, recipe.grain_ppm) for _ in range(recipe.retextured))
    yield from (rotated(example, degrees, rng) for degrees in recipe.rotations)
    yield from (with_tilted_dipole(example, degrees, rng) for degrees in recipe.dipole_tilts)
    if recipe.amplification > 1:
        yield _simulated(example.problem, example.chi * np.float32(rng.uniform(1, recipe.amplification)), rng)
    if recipe.added_sources_ppm:
        yield with_sources(example, recipe.added_sources_ppm, rng)


def augmented(example: Example, recipe: TrainingRecipe, rng: np.random.Generator) -> Iterator[Example]:
    for copy in _with_copies(example, recipe, rng):
        yield with_other_magnitude(copy, rng) if recipe.varied_magnitude else copy
