"""Registration to the MNI template: deformations of the brain, of its centre, and of the deep nuclei."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from qsmprep.anatomy import drawn
from qsmprep.anatomy.ants_calls import syn
from qsmprep.anatomy.atlases import RIGHT_OFFSET
from qsmprep.anatomy.deformable import (
    Channel,
    Force,
    deform,
    follow,
    local_correlation,
    mutual_information,
    squared_difference,
)
from qsmprep.anatomy.guides import Guides, fit_affine, iron_contrast, template_contrast
from qsmprep.anatomy.template import STRUCTURES, template
from qsmprep.anatomy.warp import PointMap, Warp, chain, linear_map, pull
from qsmprep.methods import DEFAULT_REGISTRATION
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import smooth
from qsmprep.physics.volume import Volume, centred_affine, covering_grid

PALLIDUM_MM = np.array([0.0, -3.0, -2.0])
FAILED_SCORE, DOUBTFUL_SCORE = 0.3, 0.5
_DEEP_CENTRE_MM, _DEEP_EXTENT_MM = np.array([0.0, -5.0, 2.0]), np.array([92, 88, 72])
_CENTRAL_CENTRE_MM, _CENTRAL_EXTENT_MM = np.array([0.0, -15.0, 10.0]), np.array([126, 150, 102])
_STORED_SPACING_MM = 2.0
# At half and at full resolution. More of `deform`'s steps fit the template to veins and noise, and the overlap with
# real labels falls (benchmarks/labels.py).
_ITERATIONS = {"brain": (6, 4), "centre": (25, 12), "nuclei": (5, 8)}
_SYN_ITERATIONS = {"brain": (20, 10), "centre": (40, 20), "nuclei": (20, 10)}
#: The template's image, the scan's, and what draws them together.
Pair = tuple[Volume, Volume, Force]


@dataclass(frozen=True)
class TemplateWarps:
    """Maps of positions. `score` is the correlation with the template's susceptibility around the deep nuclei.

    The warps cover the brain, and `linear` is the affine part of `to_template`.
    """

    to_template: Warp
    to_native: Warp
    score: float
    linear: Array


def pallidum_position(chi: Volume, mask: Array) -> Array:
    """The native position midway between the two pallidums."""
    return linear_map(np.linalg.inv(fit_affine(iron_contrast(chi, mask), mask)))(PALLIDUM_MM)


def _stage(
    pairs: list[Pair],
    seen: Volume,
    to_native: PointMap,
    shape: tuple[int, ...],
    affine: Array,
) -> list[Channel]:
    """Template and scan on one grid, both cut to what the scan saw."""
    sigma_mm = 0.4 * affine[0, 0]

    def softened(volume: Volume) -> Volume:
        return volume.like(smooth(volume.data, volume.grid, sigma_mm))

    view, *moving = pull([seen, *(softened(pair[1]) for pair in pairs)], to_native, shape, affine)
    return [
        Channel(softened(fixed).resampled(shape, affine).data * view, moved, force)
        for (fixed, _, force), moved in zip(pairs, moving, strict=True)
    ]


def _own_template(contrast: Volume, mask: Array, to_native: PointMap, least_share: float = -np.inf) -> Volume:
    """The template with this person's iron in each nucleus.

    With typical values, a nucleus that holds more iron would be taken for a larger one. Each keeps the
    `least_share` of its typical iron, so that one which the labels miss altogether is still looked for.
    """
    typical, structures = template_contrast(), template().structures % RIGHT_OFFSET
    voxels = np.nonzero(structures)
    native = to_native(linear_map(typical.affine)(np.array(voxels, np.float32)))
    own, visible = contrast.sample(native), contrast.like(mask).sample(native, order=0)
    change = np.zeros(RIGHT_OFFSET, np.float32)
    for index in STRUCTURES:
        if (inside := visible & (structures[voxels] == index)).sum() > 100:
            usual = np.percentile(typical.data[voxels][inside], 65)
            change[index] = max(np.percentile(own[inside], 65) - usual, (least_share - 1) * abs(usual))
    box, data = tuple(slice(max(v.min() - 3, 0), v.max() + 4) for v in voxels), typical.data.copy()
    data[box] += ndimage.gaussian_filter(change[structures[box]], 0.7, truncate=2.5)
    return typical.like(data)


def _correlation(a: Array, b: Array) -> float:
    inside = (a != 0) & (b != 0)
    return float(np.corrcoef(a[inside], b[inside])[0, 1]) if inside.sum() > 100 else 0.0


def _box(centre_mm: Array, extent_mm: Array, spacing_mm: float) -> tuple[tuple[int, ...], Array]:
    box = Grid(tuple(np.round(extent_mm / spacing_mm)), (spacing_mm,) * 3)
    return box.shape, centred_affine(box, centre_mm)


def _deep_box(guides: Guides) -> tuple[tuple[int, ...], Array]:
    return _box(_DEEP_CENTRE_MM, _DEEP_EXTENT_MM, 1.5 * guides.coarseness**0.7)


def central_box() -> tuple[tuple[int, ...], Array]:
    """The template's ventricles and nuclei, with room for them to move."""
    return _box(_CENTRAL_CENTRE_MM, _CENTRAL_EXTENT_MM, 3.0)


def _central_channels(guides: Guides, to_native: PointMap) -> list[Channel]:
    """Iron and fluid, which fade towards the brain's surface, where veins and sulci are no one else's."""
    maps, iron, (shape, affine) = template(), guides.iron, central_box()
    pairs: list[Pair] = [(_own_template(iron, guides.mask, to_native, 0.7), iron, squared_difference)]
    if guides.fluid:
        pairs.append((maps.t1.like(drawn.fluid().astype(np.float32)), guides.fluid.share, squared_difference))
    brain = maps.t1.like(maps.brain).resampled(shape, affine, order=0).data
    weight = np.clip(ndimage.distance_transform_edt(brain, affine[0, 0]) / 8 - 1, 0, 1).astype(np.float32)
    channels = _stage(pairs, guides.seen, to_native, shape, affine)
    return [replace(own, fixed=own.fixed * weight, moving=own.moving * weight) for own in channels]


def register_guides(guides: Guides, method: str = DEFAULT_REGISTRATION, seed: int = 0) -> TemplateWarps:
    """Three deformations follow the affine fit: of the brain, of its centre by iron and fluid, and of the nuclei."""
    maps, matrix, contrast, mask, seen = template(), guides.linear, guides.iron, guides.mask, guides.seen
    forth: list[PointMap] = [linear_map(np.linalg.inv(matrix))]
    back: list[PointMap] = [linear_map(matrix)]

    def descend(stage: str, channels: list[Channel], affine: Array) -> None:
        if method == "ants":
            there, home = syn(channels, affine, _SYN_ITERATIONS[stage], seed)
        elif stage == "centre":
            there, home = follow(channels, affine, _ITERATIONS[stage])
        else:
            there, home = deform(channels, affine, _ITERATIONS[stage], 2.0)
        forth.insert(0, there)
        back.append(home)

    # A pedestal under the brain makes its outline count.
    iron = (_own_template(contrast, mask, chain(*forth)), contrast)
    outlined = [v.like((v.data + 1) * inside) for v, inside in zip(iron, (maps.brain, mask), strict=True)]
    anatomy: list[Pair] = []
    if guides.anatomy is not None:
        anatomy.append((maps.t1, contrast.like(guides.anatomy), mutual_information))
    shape, affine = covering_grid(maps.t1, 3.0 * guides.coarseness**0.5, margin_mm=9)
    pairs: list[Pair] = [(outlined[0], outlined[1], squared_difference), *anatomy]
    descend("brain", _stage(pairs, seen, chain(*forth), shape, affine), affine)

    descend("centre", _central_channels(guides, chain(*forth)), central_box()[1])

    box = _deep_box(guides)
    pairs = [(_own_template(contrast, mask, chain(*forth)), contrast, local_correlation), *anatomy * guides.has_t1w]
    descend("nuclei", _stage(pairs, seen, chain(*forth), *box), box[1])

    warps = tabulated(chain(*back), chain(*forth), matrix)
    return replace(warps, score=likeness(guides, warps))


def likeness(guides: Guides, warps: TemplateWarps) -> float:
    pair = (template_contrast(), guides.iron, squared_difference)
    (final,) = _stage([pair], guides.seen, warps.to_native, *_deep_box(guides))
    return _correlation(final.fixed, final.moving)


def tabulated(to_template: PointMap, to_native: PointMap, linear: Array) -> TemplateWarps:
    """Not yet scored."""
    maps = template()
    whole_brain = Volume(maps.brain, np.linalg.inv(linear) @ maps.t1.affine)
    return TemplateWarps(
        Warp.tabulate(to_template, *covering_grid(whole_brain, _STORED_SPACING_MM, margin_mm=10)).rounded(),
        Warp.tabulate(to_native, *covering_grid(maps.t1, _STORED_SPACING_MM, margin_mm=10)).rounded(),
        0.0,
        linear,
    )


def register_to_template(
    chi: Volume, mask: Array, magnitude: Volume | None = None, t1w: Volume | None = None
) -> TemplateWarps:
    """`t1w` must be aligned with `chi` already. Without it the magnitude helps, and without that `chi` does alone."""
    return register_guides(Guides.of(chi, mask, magnitude, t1w))
