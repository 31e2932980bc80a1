"""What a head is registered to the template by: its iron, its fluid and its anatomy, and their affine fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from qsmprep.anatomy.fluid import Fluid, find_fluid
from qsmprep.anatomy.linear import blurred, fit_linear, grid_rotation, rigid, sample_points
from qsmprep.anatomy.template import susceptibility_template, template
from qsmprep.anatomy.warp import linear_map
from qsmprep.masking.intensity import flatten_bias
from qsmprep.masking.slab import field_of_view
from qsmprep.physics.grid import Array
from qsmprep.physics.morphology import dilate, smooth, smooth_inside
from qsmprep.physics.volume import Volume

_TEMPLATE_SIZE = 1.08


def iron_contrast(chi: Volume, mask: Array) -> Volume:
    """Near 1 in the deep nuclei and 0 around them, whatever the method's scale, reference and streaks."""
    grid = chi.grid
    detail = (chi.data - smooth_inside(chi.data, mask, grid, 20.0)) * mask
    bright = max(float(np.percentile(smooth(detail, grid, 2.0)[mask], 99.3)), 1e-9)
    return chi.like(np.clip(detail / np.float32(bright), -0.5, 2.0))


@cache
def template_contrast() -> Volume:
    return iron_contrast(susceptibility_template(), template().brain)


@cache
def _template_outline() -> Volume:
    maps = template()
    return Volume(np.pad(maps.brain, 15), maps.t1.affine @ rigid(np.eye(3), np.full(3, 15), np.zeros(3)))


@cache
def _blurred_template(sigma_mm: float) -> list[Volume]:
    iron = template_contrast()
    return [blurred(volume, None, sigma_mm) for volume in (_template_outline(), iron.like(2 * iron.data))]


def fit_affine(contrast: Volume, mask: Array) -> Array:
    """From native to template positions, by the brain's outline and its deep nuclei. It works for slabs too."""
    seen, outline = field_of_view(mask), contrast.like(mask)
    heights = (0,) if seen.all() else range(-36, 40, 8)
    own_centre, centre = outline.centroid(), _template_outline().centroid()
    starts = [
        rigid(
            _TEMPLATE_SIZE * Rotation.from_rotvec([pitch, 0, 0]).as_matrix() @ turn,
            own_centre,
            centre + np.array([0, 0, z]),
        )
        for turn in (np.eye(3), grid_rotation(contrast.affine).T)
        for pitch in np.radians([-36, -18, 0, 18, 36])
        for z in heights
    ]
    near = contrast.like(smooth(mask, contrast.grid, 5.0) * seen > 0.03)
    for sigma_mm, spacing_mm in ((4.0, 7.0), (2.0, 4.5)):
        sources = [blurred(v, seen, sigma_mm) for v in (outline, contrast.like(2 * contrast.data))]
        points = sample_points(near, spacing_mm)
        starts = [fit_linear(sources, _blurred_template(sigma_mm), points, starts, stiffness=0.4)]
    return starts[0]


@dataclass(frozen=True)
class Guides:
    """What a head is registered by, on one grid.

    Attributes
    ----------
    chi, iron : Volume
        A susceptibility map by any method, and its `iron_contrast`.
    anatomy : ndarray or None
        The T1w if `has_t1w`, and otherwise the magnitude, without their shading.
    linear : ndarray
        See `fit_affine`.
    """

    chi: Volume
    iron: Volume
    mask: Array
    anatomy: Array | None
    has_t1w: bool
    fluid: Fluid | None
    linear: Array

    @classmethod
    def of(
        cls,
        chi: Volume,
        mask: Array,
        magnitude: Volume | None = None,
        t1w: Volume | None = None,
        r2star: Array | None = None,
        linear: Array | None = None,
    ) -> Guides:
        """`t1w` must be aligned with `chi` already. The others are on its grid."""
        iron, around = iron_contrast(chi, mask), dilate(mask)
        linear = fit_affine(iron, mask) if linear is None else linear
        flat_t1w, flat_magnitude = (
            None if own is None else _without_shading(own, chi) * around for own in (t1w, magnitude)
        )
        fluid = find_fluid(iron, mask, linear_map(np.linalg.inv(linear)), r2star, flat_t1w, flat_magnitude)
        return cls(chi, iron, mask, flat_magnitude if t1w is None else flat_t1w, t1w is not None, fluid, linear)

    @property
    def seen(self) -> Volume:
        return self.iron.like(field_of_view(self.mask).astype(np.float32))

    @property
    def coarseness(self) -> float:
        return max(1.0, min(self.iron.grid.voxel_size) / 1.5)


def _without_shading(image: Volume, target: Volume) -> Array:
    if (sigma_mm := 0.4 * min(target.grid.voxel_size)) > 0.6 * min(image.grid.voxel_size):
        image = image.like(smooth(image.data, image.grid, sigma_mm))
    return flatten_bias(image.resampled(target.data.shape, target.affine).data, target.grid)
