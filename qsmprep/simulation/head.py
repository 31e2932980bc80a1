"""One simulated person: the template, randomly warped, with its own tissue values and vessels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from qsmprep.anatomy.atlases import RIGHT_OFFSET, built_in_atlas, cortical_regions, indices_of, region_names
from qsmprep.anatomy.template import STRUCTURE_PPM, STRUCTURES, VENTRICLES, structure_names, template
from qsmprep.errors import UsageError
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.volume import Volume, centred_affine, world_points
from qsmprep.simulation.scaffold import BRAIN_CENTRE_MM, SKULL_FROM_MM, SKULL_TO_MM, dural_sinus_distance, scaffold
from qsmprep.simulation.texture import random_vessels, smooth_noise
from qsmprep.simulation.tissue import Anatomy, TissueModel, share_inside, stepped_tissue

AIR_PPM, BONE_PPM, FAT_PPM = 9.4, -2.0, 0.6
_COARSEST_RENDERING_MM = 2.0
_MAPS = ("chi", "density", "r2star", "t1w", "white", "vessels")


@dataclass(frozen=True)
class Head:
    """Tissue maps on one grid. `chi` is in ppm against water, `r2star` in 1/s at 3 T.

    `labels` are the deep structures, and `gyri` AAL's cortical regions with their white matter and fluid.
    """

    affine: Array
    chi: Array
    density: Array
    r2star: Array
    t1w: Array
    white: Array
    vessels: Array
    brain: Array
    labels: Array
    gyri: Array

    @property
    def grid(self) -> Grid:
        return Grid.from_affine(self.chi.shape, self.affine)

    @property
    def sinuses(self) -> Array:
        """The dural sinuses, which lie against the brain and are not part of it."""
        return (self.vessels > 0.2) & ~self.brain

    @property
    def cortex(self) -> Array:
        """Voxels that are mostly grey matter, outside the deep structures. Fluid is far darker in the T1w."""
        return self.brain & (self.labels == 0) & (self.white < 0.5) & (self.t1w > 0.4)

    def resampled(self, affine: Array) -> Head:
        """The same head, seen through another slab of the same size."""

        def moved(data: Array, order: int) -> Array:
            matrix = np.linalg.inv(self.affine) @ affine
            return ndimage.affine_transform(data, matrix, order=order, mode="nearest")

        maps = {name: moved(getattr(self, name), 1) for name in _MAPS}
        # Cubic interpolation keeps the brain's detail, but would ring at the step to air.
        inner = self.chi * self.brain
        maps["chi"] = moved(inner, 3) + moved(self.chi - inner, 1)
        brain = moved(self.brain.astype(np.float32), 1) > 0.5
        return Head(affine, **maps, brain=brain, labels=moved(self.labels, 0), gyri=moved(self.gyri, 0))

    def with_lesion(self, centre_mm: Array, radii_mm: Array, ppm: float | Array) -> Head:
        """A haemorrhage (positive) or calcification (negative), which also darkens the signal."""
        offsets = world_points(self.chi.shape, self.affine) - centre_mm.astype(np.float32)[:, None, None, None]
        distance = np.sqrt(sum((o / np.float32(r)) ** 2 for o, r in zip(offsets, radii_mm, strict=True)))
        share = np.clip((1 - distance) * float(min(radii_mm) / min(self.grid.voxel_size)) * 2 + 0.5, 0, 1)
        share *= self.brain
        return replace(
            self,
            chi=_mix(self.chi, ppm, share),
            r2star=_mix(self.r2star, 20 + 120 * np.abs(ppm), share),
            white=self.white * (1 - share),
        )


def _mix(base: Array, value: float | Array, share: Array) -> Array:
    return (base + share * (value - base)).astype(np.float32, copy=False)


def _template_positions(grid: Grid, affine: Array, distortion: float, rng: np.random.Generator) -> Array:
    """Where each voxel of this person lies in the template, which is larger than most brains."""
    scale = rng.uniform(1.04, 1.14) * rng.uniform(0.97, 1.03, 3) ** distortion
    warp = np.diag([*scale, 1.0])
    warp[:3, 3] = BRAIN_CENTRE_MM * (1 - scale)
    points = world_points(grid.shape, warp @ affine)
    for axis in range(3):
        for scale_mm, amplitude_mm in ((25, 2.0), (8, 0.9), (3, 0.18)):
            points[axis] += distortion * amplitude_mm * smooth_noise(grid, scale_mm, rng)
    return points


def gyrus_names() -> dict[int, str]:
    return cortical_regions(region_names("AAL"))


def _added_ppm(effects: Mapping[str, float], names: dict[int, str]) -> Array:
    """For each index of `names`."""
    added = np.zeros(2 * RIGHT_OFFSET, np.float32)
    for name, ppm in effects.items():
        if not indices_of(structure_names(), name) + indices_of(gyrus_names(), name):
            regions = ", ".join(STRUCTURES.values())
            raise UsageError(f"The phantom has no region {name!r}: use {regions}, or a gyrus such as precentral.")
        added[indices_of(names, name)] += ppm
    return added


def _structure_values(rng: np.random.Generator, variation: float, effects: Mapping[str, float]) -> Array:
    values = np.zeros(2 * RIGHT_OFFSET, np.float32)
    iron = np.exp(rng.normal(0, variation))
    for index, name in STRUCTURES.items():
        typical = STRUCTURE_PPM[name] * iron * np.exp(rng.normal(0, variation))
        values[[index, index + RIGHT_OFFSET]] = typical + rng.normal(0, 0.02 * variation, 2)
    return values + _added_ppm(effects, structure_names())


def _veins(grid: Grid, fluid: Array, brain: Array, variation: float, rng: np.random.Generator) -> Array:
    litres = brain.sum() * grid.voxel_volume / 1e6 * np.exp(rng.normal(0, 1.5 * variation))
    sulci = brain & (fluid > 0.3)
    kinds = ((sulci, 20, 0.8, 30), (sulci, 350, 0.33, 20), (brain, 1200, 0.14, 14))
    tubes = [random_vessels(grid, seeds, int(n * litres), radius, length, rng) for seeds, n, radius, length in kinds]
    return np.sum(tubes, axis=0)


def _render(
    grid: Grid,
    affine: Array,
    rng: np.random.Generator,
    variation: float,
    distortion: float,
    effects: Mapping[str, float],
    tissue: TissueModel,
) -> Head:
    maps, frame = template(), scaffold()
    points = _template_positions(grid, affine, distortion, rng)
    outside_mm = frame.brain.sample(points, mode="nearest")
    brain = outside_mm < 0
    inner = points[:, brain]

    def in_brain(volume: Volume, order: int = 1) -> Array:
        result = np.zeros(grid.shape, volume.data.dtype)
        result[brain] = volume.sample(inner, order, mode="nearest")
        return result

    def share(distance_mm: Array) -> Array:
        return share_inside(distance_mm, grid)

    labels = in_brain(maps.t1.like(maps.structures), 0)
    solid, likely_white = (in_brain(maps.t1.like(m)) for m in (maps.grey + maps.white, maps.white))
    anatomy = Anatomy(grid, brain, solid, likely_white, in_brain(frame.deep_structures))
    grey, white, chi = tissue(anatomy, variation, rng)
    gyri = in_brain(built_in_atlas("AAL").labels, 0)
    gyri *= np.isin(gyri, list(gyrus_names()))
    chi = chi + grey * _added_ppm(effects, gyrus_names())[gyri]

    blur = rng.uniform(0.55, 1.1) / np.array(grid.voxel_size)
    structure = ndimage.gaussian_filter((labels > 0).astype(np.float32), blur, truncate=2.5)
    ventricle = labels % RIGHT_OFFSET == VENTRICLES
    values = _structure_values(rng, variation, effects)[labels]
    values *= 1 + min(variation, 0.15) * (smooth_noise(grid, 5, rng) + 0.35 * smooth_noise(grid, 1.0, rng))
    iron = ndimage.gaussian_filter(values, blur, truncate=2.5)
    chi = chi * (1 - 0.8 * structure) + iron
    white *= 1 - structure
    grey = _mix(grey, ~ventricle, structure)
    fluid = np.clip(1 - grey - white, 0, 1)

    vessels = _veins(grid, fluid * ~ventricle, brain, variation, rng) + share(in_brain(frame.veins))
    vessels = np.minimum(vessels, 1) * brain
    blood_ppm = rng.uniform(0.25, 0.42)
    chi = _mix(chi * brain, blood_ppm, vessels)
    density = 0.82 * grey + 0.72 * white + float(rng.uniform(0.55, 0.85)) * fluid
    r2star = _mix(17 * grey + 21 * white + 4 * fluid + 150 * np.abs(iron), 70, vessels)
    t1w = 0.6 * grey + 0.9 * white + 0.15 * fluid + iron

    scalp = 1 - share(outside_mm - SKULL_TO_MM)
    skull = 1 - share(outside_mm - SKULL_FROM_MM) - scalp
    air = 1 - share(frame.tissue.sample(points, mode="nearest"))
    scalp_ppm = FAT_PPM * np.clip(0.5 + 0.3 * smooth_noise(grid, 6, rng), 0, 1)
    chi = _mix(chi + (BONE_PPM * skull + scalp_ppm * scalp) * ~brain, AIR_PPM, air * ~brain)
    density = _mix(_mix(density, 0.06, skull), 0.8, scalp) * (1 - air)
    t1w = _mix(_mix(t1w, 0.06, skull), 0.9, scalp) * (1 - air)
    r2star = _mix(_mix(r2star, 150, skull), 45, scalp)

    sinus = share(dural_sinus_distance(points, outside_mm))
    chi, density, r2star = _mix(chi, blood_ppm, sinus), _mix(density, 0.8, sinus), _mix(r2star, 50, sinus)
    vessels, brain = np.maximum(vessels, sinus), brain & (sinus < 0.5)
    return Head(affine, chi, density, r2star, _mix(t1w, 0.4, sinus), white * (1 - sinus), vessels, brain, labels, gyri)


def make_head(
    grid: Grid,
    rng: np.random.Generator,
    *,
    centre_mm: Array = BRAIN_CENTRE_MM,
    variation: float = 0.08,
    distortion: float = 1.0,
    effects: Mapping[str, float] | None = None,
    tissue: TissueModel = stepped_tissue,
) -> Head:
    """A person on an unrotated grid.

    `variation` is the relative spread of tissue values between people, `distortion` scales how far their shapes
    depart from the template, `effects` adds ppm to regions, and `tissue` fills the cortex and the white matter.
    """
    parts = np.ceil(np.array(grid.voxel_size) / _COARSEST_RENDERING_MM - 1e-6).astype(int)
    fine_grid = Grid(tuple(parts * grid.shape), tuple(grid.voxel_size / parts))
    fine = _render(fine_grid, centred_affine(fine_grid, centre_mm), rng, variation, distortion, effects or {}, tissue)
    if (parts == 1).all():
        return fine

    def blocks(data: Array) -> Array:
        return data.reshape([n for pair in zip(grid.shape, parts, strict=True) for n in pair])

    maps = {name: blocks(getattr(fine, name)).mean(axis=(1, 3, 5)) for name in _MAPS}
    brain = np.asarray(blocks(fine.brain).all(axis=(1, 3, 5)))
    labels = blocks(fine.labels)[:, 0, :, 0, :, 0]
    agreement = (blocks(fine.labels) == labels[:, None, :, None, :, None]).mean(axis=(1, 3, 5))
    gyri = blocks(fine.gyri)[:, 0, :, 0, :, 0]
    return Head(centred_affine(grid, centre_mm), **maps, brain=brain, labels=labels * (agreement >= 0.5), gyri=gyri)
