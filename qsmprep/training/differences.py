"""Training hybrid's broad band on three scans of one brain: as it is, with a planted change, and scanned otherwise.

The least squared error alone would shrink whatever a brain does not usually have, and would follow every change of
the mask. So the loss also asks that each changed region's mean come back whole, that another scan give the same
regional means, and that the nuclei, which are few voxels of a brain, have their true level.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qsmprep.networks.features import Batch, as_tensor, filtered
from qsmprep.networks.geometry import in_training_geometry
from qsmprep.networks.hybrid.broad import Broad
from qsmprep.networks.hybrid.coarse_grid import kept_band
from qsmprep.networks.hybrid.coarse_problem import CoarseProblem, coarsened
from qsmprep.networks.hybrid.earlier.anchored_broad import AnchoredBroad
from qsmprep.physics.dipole import dipole_kernel
from qsmprep.physics.fourier import apply_filter, frequencies, gaussian_response, squared_frequency
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import continued, smooth
from qsmprep.simulation.changes import PlantedChange, plant_change
from qsmprep.simulation.examples import Example
from qsmprep.simulation.populations import log_uniform
from qsmprep.simulation.rescans import rescans
from qsmprep.simulation.texture import smooth_noise
from qsmprep.training.losses import softened_square
from qsmprep.training.mirroring import Mirroring
from qsmprep.training.recipe import TrainingRecipe

_CHANGES_OF_A_MEASURED_PAIR = 3
_SMALLEST_REGION_VOXELS = 8
# Errors enter the loss in this unit, about that of a conventional map in this band.
_UNIT_PPM = 0.01
# The loss's weights were chosen with benchmarks/changes.py. These are for nuclei, other deep regions and the surface.
_RECOVERY_WEIGHTS, _BIAS_WEIGHTS = (0.7, 0.45, 0.55), (3.2, 1.2, 0.55)
_NUCLEI_STEADINESS, _BROAD_STEADINESS, _NUCLEI_ACCURACY = 0.45, 0.35, 0.13
# Larger errors, mostly at the rim and in veins, count in proportion and not squared.
_OUTLIER_PPM = 0.03
# Beyond the kept band errors count a little, since they enter the next stage's feedback.
_OUT_OF_BAND = 0.15
# A region is deep if the mask, blurred by this many coarse voxels, still has this value in it.
_SURFACE_VOXELS, _DEEP = 3.0, 0.85
# How often the other scan has the same mask, a tighter one, no lowest part, or is a slab.
_RESCAN_SHARES = (0.15, 0.4, 0.3, 0.15)
_OWN_ERROR_PPM = (0.0001, 0.002)
# The scale in coarse voxels and the largest strength in ppm, for texture as fine as a gyrus and as broad as a nucleus.
_TEXTURES = ((0.9, 0.012), (2.0, 0.009))
# Means over about a nucleus and a cortical region, in coarse voxels.
_NUCLEUS_VOXELS, _REGION_VOXELS, _NUCLEUS_PPM = 1.0, 2.4, 0.03
_SPACE = (2, 3, 4)


@dataclass(frozen=True)
class _CoarseChange:
    field: Array
    chi: Array
    regions: Array
    ppm: Array
    weights: Array


@dataclass(frozen=True)
class CoarseExample:
    """`scans` are the example's own and then its rescans."""

    scans: tuple[CoarseProblem, ...]
    chi: Array
    changes: tuple[_CoarseChange, ...]


def _region_weights(regions: Array, count: int, depth: Array, chi: Array) -> Array:
    """A row for iron-rich nuclei, one for other deep regions, and one for those at the surface. Each adds up to 1."""
    sizes = np.bincount(regions.ravel(), minlength=count)
    depths, ppm = (np.bincount(regions.ravel(), own.ravel(), count) / np.maximum(sizes, 1) for own in (depth, chi))
    deep, counted = depths > _DEEP, (sizes >= _SMALLEST_REGION_VOXELS) & (np.arange(count) > 0)
    kinds = np.stack([deep & (ppm > _NUCLEUS_PPM), deep & (ppm <= _NUCLEUS_PPM), ~deep]) * counted
    return (kinds / np.maximum(kinds.sum(axis=1, keepdims=True), 1)).astype(np.float32)


def _region_means(volume: Tensor, regions: Tensor, count: int) -> Tensor:
    sums = volume.new_zeros(count).index_add(0, regions, volume.flatten())
    return sums / torch.bincount(regions, minlength=count).clamp(min=1)


def _own_error(grid: Grid, ppm: float, rng: np.random.Generator) -> Array:
    """What differs between two scans: patchy and at every scale, and in part near the cone, as anisotropy is."""
    voxel = grid.voxel_size[0]
    fine, middle, broad, oblique = (
        float(ppm * np.exp(rng.normal(0, 0.5))) * smooth_noise(grid, n * voxel, rng) for n in (0.6, 1.6, 4, 1.2)
    )
    along = sum(k * b for k, b in zip(frequencies(grid), grid.b0, strict=True)) ** 2
    along = along / (squared_frequency(grid) + np.float32(1e-12))
    patchiness = np.exp(0.7 * np.clip(smooth_noise(grid, 7 * voxel, rng), -2, 2))
    return patchiness * (fine + middle + 0.7 * broad) + apply_filter(patchiness * oblique, 6 * along * (1 - along))


def _texture(scan: CoarseProblem, rng: np.random.Generator) -> Array:
    """Susceptibility that follows no anatomy, so that only the field can tell what it is."""
    grid, voxel = scan.grid, scan.grid.voxel_size[0]
    noise = sum(
        float(rng.uniform(0, ppm)) * smooth_noise(grid, scale * voxel * np.exp(rng.normal(0, 0.25, 3)), rng)
        for scale, ppm in _TEXTURES
    )
    return (noise - smooth(np.asarray(noise), grid, 4.5 * voxel)) * scan.inside


def _recovery_loss(share_lost: Tensor, weights: Tensor) -> Tensor:
    """Neighbouring changes scatter each region's share, and least squares would shrink them all to lessen that.

    So the mean share, in which the scatter cancels, counts too.
    """
    each = 2 * functional.huber_loss(share_lost, torch.zeros_like(share_lost), reduction="none", delta=0.3)
    bias = (weights @ share_lost.clamp(-1, 1)).square()
    return each.new_tensor(_RECOVERY_WEIGHTS) @ (weights @ each) + each.new_tensor(_BIAS_WEIGHTS) @ bias


def _root_mean(squares: Tensor, weight: Tensor) -> Tensor:
    return ((squares * weight).sum(_SPACE) / (weight.sum(_SPACE) + 1) / _UNIT_PPM**2 + 1e-6).sqrt().mean()


def _centred(volume: Tensor, inside: Tensor) -> Tensor:
    return volume - inside * volume.sum(_SPACE, keepdim=True) / inside.sum(_SPACE, keepdim=True)


def _local_means(volume: Tensor, where: Tensor, voxels: float) -> Tensor:
    blur = volume.new_tensor(gaussian_response(Grid(tuple(volume.shape[2:])), voxels))
    return filtered(volume, blur) / filtered(where, blur).clamp(min=0.3)


def _unsteadiness(maps: Tensor, inside: Tensor, nuclei: Tensor) -> tuple[Tensor, Tensor]:
    """How far two scans' local means differ where both have a map: in the nuclei, and over larger regions anywhere."""
    common = ((inside.amin(0, keepdim=True) - 0.5) / 0.4).clamp(0, 1)
    difference = _centred((maps / inside.clamp(min=0.5)).diff(dim=0) * common, common)
    small, large = (_local_means(difference, common, voxels) for voxels in (_NUCLEUS_VOXELS, _REGION_VOXELS))
    return _root_mean(small.square(), nuclei * common), _root_mean(large.square(), common)


class DifferenceObjective:
    population = "whole-heads"

    def __init__(self, network: Broad | AnchoredBroad, recipe: TrainingRecipe) -> None:
        self.network, self.recipe = network, recipe

    def prepare(self, example: Example) -> CoarseExample:
        rng, own = np.random.default_rng(self.recipe.seed), example.problem
        changes = example.changes or [plant_change(own.mask, own.grid, rng) for _ in range(_CHANGES_OF_A_MEASURED_PAIR)]
        problem, there, _ = in_training_geometry(own, 1, axial=False)
        coarse = self.network.encoding.coarse_grid(problem)
        others = (scan.transformed(there, problem.grid) for scan in example.rescans or rescans(own, rng))
        scans = tuple(coarsened(scan, coarse) for scan in (problem, *others))
        depth = smooth(scans[0].inside, coarse.grid, _SURFACE_VOXELS * coarse.grid.voxel_size[0])
        truth = coarse.down(there(example.chi))

        def coarse_change(change: PlantedChange) -> _CoarseChange:
            chi, regions = there(change.chi), coarse.nearest(there(change.regions))
            field = coarse.down(continued(there(change.field), problem.mask, problem.grid))
            chi = coarse.down((chi - chi[problem.mask].mean()) * problem.mask)
            weights = _region_weights(regions, len(change.ppm), depth, truth)
            return _CoarseChange(field.astype(np.float16), chi.astype(np.float16), regions, change.ppm, weights)

        return CoarseExample(scans, truth, tuple(map(coarse_change, changes)))

    def epoch_steps(self, prepared: Sequence[CoarseExample]) -> int:
        return -(-len(prepared) // self.recipe.batch)

    def terms(self, example: CoarseExample, rng: np.random.Generator, device: torch.device) -> dict[str, Tensor]:
        mirror = Mirroring.random(rng) if self.recipe.mirror else Mirroring()
        change, variety = (example.changes[i] for i in rng.permutation(len(example.changes))[[0, -1]])
        size, share = np.array([rng.uniform(0.45, 1.3) * rng.choice([-1, 1]), rng.normal(0, 0.5)], np.float32)
        own, other = example.scans[0], example.scans[rng.choice(len(_RESCAN_SHARES), p=_RESCAN_SHARES)]
        error_ppm, texture = log_uniform(rng, *_OWN_ERROR_PPM), _texture(own, rng) * (rng.random() < 0.8)
        common = share * variety.field + apply_filter(texture, dipole_kernel(own.grid))
        first, second = (common + _own_error(own.grid, error_ppm, rng) for _ in range(2))
        # The coarse grid follows the mask, so the other scan lies elsewhere against the U-Nets' strides.
        shift = tuple(rng.integers(-2, 3, 3).tolist())

        def scanned(scan: CoarseProblem, added: Array, shift: tuple[int, ...] = (0, 0, 0)) -> CoarseProblem:
            field = scan.field + scan.trust * (added - np.vdot(added, scan.trust) / scan.trust.sum())
            field, trust, inside = (np.roll(mirror(v), shift, (0, 1, 2)) for v in (field, scan.trust, scan.inside))
            return CoarseProblem(field, trust, inside, mirror.grid(scan.grid))

        scans = scanned(own, first), scanned(own, first + size * change.field), scanned(other, second, shift)
        batch = Batch.of([self.network.encoding.coarse_features(scan) for scan in scans], device)
        units = batch.mask.new_tensor([sample.unit_ppm for sample in batch.samples]).view(-1, 1, 1, 1, 1)
        chi = example.chi + share * variety.chi + texture
        truth = as_tensor([mirror(volume)[None] for volume in (chi, chi + size * change.chi)], device)
        inside = as_tensor([mirror(scan.inside)[None] for scan in (own, other)], device)
        band = truth.new_tensor(np.maximum(kept_band(scans[0].grid, own.grid.voxel_size[0]), _OUT_OF_BAND))

        def error(estimate: Tensor) -> Tensor:
            """In ppm, apart from a constant, in the band that reaches the map."""
            return filtered(_centred(estimate[:2] * units[:2] - truth, inside[:1]), band)

        def accuracy(errors: Tensor) -> Tensor:
            return _root_mean(softened_square(errors, _OUTLIER_PPM), batch.mask[:1])

        *early, last = self.network.estimates(batch)
        errors = error(last)
        regions = torch.from_numpy(mirror(change.regions).ravel().astype(np.int64)).to(device)
        planted, weights = (last.new_tensor(values) for values in (size * change.ppm + 1e-9, change.weights))
        maps = last * units
        pair = torch.stack([maps[0], maps[2].roll([-step for step in shift], (1, 2, 3))])
        level = _local_means(truth[:1], inside[:1], _NUCLEUS_VOXELS)
        nuclei = (level / _NUCLEUS_PPM - 1).clamp(0, 1) * inside[:1].clamp(0, 1)
        in_nuclei, anywhere = _unsteadiness(pair, inside, nuclei)
        off_level = softened_square(_local_means(errors[:1], inside[:1], _NUCLEUS_VOXELS), _OUTLIER_PPM)
        return {
            "accuracy": accuracy(errors) + 0.05 * sum(accuracy(error(estimate)) for estimate in early),
            "recovery": _recovery_loss(_region_means(errors.diff(dim=0), regions, len(planted)) / planted, weights),
            "level": _NUCLEI_ACCURACY * _root_mean(off_level, nuclei),
            "nuclei": _NUCLEI_STEADINESS * in_nuclei,
            "broad": _BROAD_STEADINESS * anywhere,
        }

    def loss(
        self, prepared: Sequence[CoarseExample], step: int, rng: np.random.Generator, device: torch.device
    ) -> Tensor:
        chosen = rng.integers(len(prepared), size=self.recipe.batch)
        terms = [term for index in chosen for term in self.terms(prepared[index], rng, device).values()]
        return torch.stack(terms).sum() / len(chosen)
