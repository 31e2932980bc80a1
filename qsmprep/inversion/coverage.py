"""The small-coverage experiment (Zhu et al. 2022): what a thinner slab costs the deep grey nuclei."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from qsmprep.background import remove_background
from qsmprep.errors import DataError
from qsmprep.masking.slab import slab
from qsmprep.physics.grid import Array
from qsmprep.physics.problem import Problem

NUCLEI = ("pallidum", "putamen", "caudate")


@dataclass(frozen=True)
class Sweep:
    thicknesses: Sequence[float]
    orders: Sequence[str]
    backgrounds: Sequence[str]
    methods: Sequence[str]


def sweep_coverage(
    total: Problem, affine: Array, regions: dict[str, Array], sweep: Sweep, invert: Callable[[Problem, str], Array]
) -> Iterator[dict[str, Any]]:
    """Each nucleus's contrast against `regions["white"]` in a slab, and in the whole brain over the same voxels."""
    if not regions["pallidum"].any():
        raise DataError("the scan does not cover the pallidum")
    centre = affine[:3, :3] @ np.argwhere(regions["pallidum"]).mean(axis=0) + affine[:3, 3]

    def local(mask: Array, background: str) -> Problem:
        field, valid = remove_background(total.field * mask, mask, total.grid, background, total.noise)
        return replace(total, field=field, mask=valid)

    for background in sweep.backgrounds:
        whole = local(total.mask, background)
        references = {method: invert(whole, method) for method in sweep.methods}
        for thickness, order in product(sweep.thicknesses, sweep.orders):
            inside = slab(total.grid.shape, affine, centre, thickness)
            if order == "truncate-first":
                cut = local(total.mask & inside, background)
            else:
                cut = replace(whole, field=whole.field * inside, mask=whole.mask & inside)
            for method in sweep.methods:
                maps, white = (invert(cut, method), references[method]), regions["white"] & cut.mask
                for name in NUCLEI:
                    nucleus = regions[name] & cut.mask
                    measurable = nucleus.any() and white.any()
                    contrast, full = (chi[nucleus].mean() - chi[white].mean() if measurable else np.nan for chi in maps)
                    yield {
                        "background": background,
                        "order": order,
                        "method": method,
                        "coverage_mm": thickness,
                        "region": name,
                        "contrast": contrast,
                        "whole_brain_contrast": full,
                        "error_percent": 100 * (contrast / full - 1),
                    }
