"""Atlas regions on the native grid, and the values within them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from qsmprep.anatomy.atlases import Atlas, added_regions, built_in_atlas
from qsmprep.anatomy.registration import FAILED_SCORE, TemplateWarps, register_to_template
from qsmprep.anatomy.warp import PointMap, linear_map, pull
from qsmprep.masking.intensity import is_human_sized
from qsmprep.physics.grid import Array, Box, Grid, bounding_box
from qsmprep.physics.morphology import within
from qsmprep.physics.volume import Volume

LEAST_COVERAGE = 0.5
# Several times what a warp and its inverse disagree by.
_MARGIN_MM = 6.0


@dataclass(frozen=True)
class NativeLabels:
    """
    Attributes
    ----------
    in_view : dict
        The share of each region that lies within the acquired grid at all.
    withheld : mapping
        For each label that does not fit this person, why not.
    beneath : ndarray or None
        The white matter under the cortical regions, with their numbers.
    composition : mapping
        Where tissue classes are known: for each further column of the table, its value by region.
    """

    labels: Array
    regions: dict[int, str]
    in_view: dict[int, float]
    withheld: Mapping[int, str] = field(default_factory=dict)
    beneath: Array | None = None
    composition: Mapping[str, Mapping[int, float]] = field(default_factory=dict)


def _means(labels: Array, values: Array, where: Array) -> dict[int, float]:
    numbers = labels[where]
    counts, sums = np.bincount(numbers), np.bincount(numbers, values[where])
    return {index: float(sums[index] / counts[index]) for index in np.flatnonzero(counts).tolist()}


def shares_of(native: NativeLabels, share: Array) -> dict[int, float]:
    """The mean of a mask, or of a share, in each region that has any voxel."""
    return _means(native.labels, share, native.labels > 0) if share.any() else {}


def with_composition(native: NativeLabels, grey: Array, fluid: Array) -> NativeLabels:
    return replace(native, composition={"grey_share": shares_of(native, grey), "fluid_share": shares_of(native, fluid)})


def _carried(atlas: Atlas, there: PointMap, back: PointMap, target: Volume) -> NativeLabels:
    numbers, shape = atlas.labels.data, target.data.shape
    labelled = np.flatnonzero(numbers)
    voxels = np.unravel_index(labelled[:: 1 + 2 * (len(labelled) // 300_000)], numbers.shape)
    position = linear_map(np.linalg.inv(target.affine))(
        back(linear_map(atlas.labels.affine)(np.array(voxels, np.float32)))
    )
    inside = ((position.T >= -0.5) & (np.array(shape) - 0.5 >= position.T)).all(axis=1)
    shares = _means(numbers[voxels], inside, np.ones_like(inside))
    # Only the part of the grid that the atlas reaches is looked up.
    margin = (_MARGIN_MM + max(atlas.labels.grid.voxel_size)) / np.array(target.grid.voxel_size)
    box = tuple(
        slice(max(int(v.min() - m), 0), max(int(v.max() + m) + 1, 0)) for v, m in zip(position, margin, strict=True)
    )
    labels, part = np.zeros(shape, numbers.dtype), target.cropped(box)
    if part.data.size:
        (labels[box],) = pull([atlas.labels], there, part.data.shape, part.affine, order=0)
    return NativeLabels(labels, atlas.regions, {index: shares.get(index, 1.0) for index in atlas.regions})


def carried(atlases: Sequence[Atlas], there: PointMap, back: PointMap, target: Volume) -> list[NativeLabels]:
    """`there` takes the target's positions to the atlases', and `back` is its inverse."""
    return [_carried(atlas, there, back, target) for atlas in atlases]


def to_native(atlases: Sequence[Atlas], registration: TemplateWarps, target: Volume) -> list[NativeLabels]:
    return carried(atlases, registration.to_template, registration.to_native, target)


def eroded(region: Array, grid: Grid, depth_mm: float) -> Array:
    """Voxels farther than `depth_mm` from the centre of any voxel outside."""
    if depth_mm <= 0 or not region.any():
        return region
    box, core = bounding_box(region), np.zeros_like(region)
    core[box] = ~within(~np.pad(region[box], 1), grid, depth_mm * 1.001)[1:-1, 1:-1, 1:-1]
    return core


def regional_values(
    native: NativeLabels,
    chi: Array,
    valid: Array,
    grid: Grid,
    r2star: Array | None = None,
    erosion_mm: float = 0.0,
    least_coverage: float = LEAST_COVERAGE,
    standard_error: Callable[[Box, Array], float] | None = None,
) -> list[dict[str, object]]:
    """A row for each region. What is withheld, or covered too little to be unbiased, is None."""
    boxes = ndimage.find_objects(native.labels, max(native.regions))
    rows, beneath = [], native.beneath
    white = {} if beneath is None else _means(beneath, chi, valid & (beneath > 0))
    further = (*native.composition, *("minus_white",) * (beneath is not None))
    for index, name in native.regions.items():
        row: dict[str, object] = dict.fromkeys(
            ("index", "name", "mean", "median", "sd", "volume_mm3", "coverage", "r2star", "voxels", "se", *further)
        )
        row.update(index=index, name=name, coverage=0.0, voxels=0)
        rows.append(row)
        if (box := boxes[index - 1]) is None:
            continue
        region, in_view = native.labels[box] == index, native.in_view[index]
        coverage = float(valid[box][region].mean()) * in_view
        measured = eroded(region, grid, erosion_mm) & valid[box]
        row.update(coverage=coverage, voxels=int(measured.sum()))
        if index in native.withheld:
            row["voxels"] = 0
            continue
        row.update({column: shares.get(index, 0.0) for column, shares in native.composition.items()})
        if in_view >= max(least_coverage, 0.01):
            row["volume_mm3"] = float(region.sum()) * grid.voxel_volume / in_view
        if coverage >= least_coverage and measured.any():
            values = chi[box][measured].astype(float)
            row.update(mean=values.mean(), median=np.median(values), sd=values.std(ddof=1) if values.size > 1 else None)
            row["r2star"] = None if r2star is None else float(r2star[box][measured].mean())
            row["se"] = standard_error(box, measured) if standard_error else None
            if index in white:
                row["minus_white"] = values.mean() - white[index]
    return rows


def deep_nuclei(chi: Volume, mask: Array) -> Array:
    """CIT168's own labels on a map's grid, or none where it cannot be registered."""
    if is_human_sized(mask, chi.grid) and (registration := register_to_template(chi, mask)).score >= FAILED_SCORE:
        labels = to_native([built_in_atlas("CIT168")], registration, chi)[0].labels
        return labels * ~np.isin(labels, list(added_regions()))
    return np.zeros(mask.shape, np.int32)
