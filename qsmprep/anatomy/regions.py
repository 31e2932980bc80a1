"""Atlas regions on the native grid, and the values within them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from qsmprep.anatomy.atlases import Atlas, added_regions, built_in_atlas
from qsmprep.anatomy.registration import FAILED_SCORE, TemplateWarps, register_to_template
from qsmprep.anatomy.warp import linear_map, pull
from qsmprep.masking.intensity import is_human_sized
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import within
from qsmprep.physics.volume import Volume

LEAST_COVERAGE = 0.5


@dataclass(frozen=True)
class NativeLabels:
    """`in_view` is the share of each region that lies within the acquired grid at all."""

    labels: Array
    regions: dict[int, str]
    in_view: dict[int, float]


def _share_in_view(atlas: Atlas, registration: TemplateWarps, target: Volume) -> dict[int, float]:
    voxels = np.argwhere(atlas.labels.data)
    voxels = voxels[:: 1 + 2 * (len(voxels) // 300_000)]
    indices = atlas.labels.data[tuple(voxels.T)]
    native = registration.to_native(linear_map(atlas.labels.affine)(voxels.T.astype(np.float32)))
    position = linear_map(np.linalg.inv(target.affine))(native).T
    inside = ((position >= -0.5) & (position <= np.array(target.data.shape) - 0.5)).all(axis=1)
    present, numbers = np.unique(indices, return_inverse=True)
    shares = dict(zip(present.tolist(), (np.bincount(numbers, inside) / np.bincount(numbers)).tolist(), strict=True))
    return {index: shares.get(index, 1.0) for index in atlas.regions}


def to_native(atlases: Sequence[Atlas], registration: TemplateWarps, target: Volume) -> list[NativeLabels]:
    volumes = pull([a.labels for a in atlases], registration.to_template, target.data.shape, target.affine, order=0)
    return [
        NativeLabels(labels, atlas.regions, _share_in_view(atlas, registration, target))
        for atlas, labels in zip(atlases, volumes, strict=True)
    ]


def eroded(region: Array, grid: Grid, depth_mm: float) -> Array:
    """Voxels farther than `depth_mm` from the centre of any voxel outside."""
    if depth_mm <= 0:
        return region
    return ~within(~np.pad(region, 1), grid, depth_mm * 1.001)[1:-1, 1:-1, 1:-1]


def regional_values(
    native: NativeLabels,
    chi: Array,
    valid: Array,
    grid: Grid,
    r2star: Array | None = None,
    erosion_mm: float = 0.0,
    least_coverage: float = LEAST_COVERAGE,
) -> list[dict[str, object]]:
    """A row for each region. What is covered too little to be unbiased is None."""
    boxes = ndimage.find_objects(native.labels, max(native.regions))
    rows = []
    for index, name in native.regions.items():
        row: dict[str, object] = dict.fromkeys(
            ("index", "name", "mean", "median", "sd", "volume_mm3", "coverage", "r2star", "voxels")
        )
        row.update(index=index, name=name, coverage=0.0, voxels=0)
        rows.append(row)
        if (box := boxes[index - 1]) is None:
            continue
        region, in_view = native.labels[box] == index, native.in_view[index]
        coverage = float(valid[box][region].mean()) * in_view
        measured = eroded(region, grid, erosion_mm) & valid[box]
        row.update(coverage=coverage, voxels=int(measured.sum()))
        if in_view >= max(least_coverage, 0.01):
            row["volume_mm3"] = float(region.sum()) * grid.voxel_volume / in_view
        if coverage >= least_coverage and measured.any():
            values = chi[box][measured].astype(float)
            row.update(mean=values.mean(), median=np.median(values), sd=values.std(ddof=1) if values.size > 1 else None)
            row["r2star"] = None if r2star is None else float(r2star[box][measured].mean())
    return rows


def deep_nuclei(chi: Volume, mask: Array) -> Array:
    """CIT168's own labels on a map's grid, or none where it cannot be registered."""
    if is_human_sized(mask, chi.grid) and (registration := register_to_template(chi, mask)).score >= FAILED_SCORE:
        labels = to_native([built_in_atlas("CIT168")], registration, chi)[0].labels
        return labels * ~np.isin(labels, list(added_regions()))
    return np.zeros(mask.shape, np.int32)
