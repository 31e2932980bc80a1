"""Spatial phase unwrapping inside a mask."""

import warnings

import numpy as np

from qsmprep.physics.components import Components
from qsmprep.physics.differences import gradient, gradient_adjoint, negative_laplacian_response
from qsmprep.physics.fourier import apply_filter
from qsmprep.physics.grid import Array, Grid, Window, bounding_box
from qsmprep.physics.solvers import conjugate_gradient

CYCLE = np.float32(2 * np.pi)


def wrap(phase: Array) -> Array:
    return phase - CYCLE * np.rint(phase / CYCLE)


def _centred(unwrapped: Array, mask: Array) -> Array:
    """Each connected piece has its own free multiple of 2 pi: take the one that brings it nearest zero."""
    pieces = Components(mask)
    numbers = pieces.painted(np.arange(len(pieces.sizes), dtype=np.int32))[mask]
    means = np.bincount(numbers, unwrapped[mask]) / pieces.sizes
    return (unwrapped - pieces.painted((CYCLE * np.rint(means / CYCLE)).astype(np.float32))) * mask


def _poisson_inverse(grid: Grid) -> Array:
    response = negative_laplacian_response(grid)
    response[0, 0, 0] = np.inf
    return 1 / response


def _edges(mask: Array) -> Array:
    return np.stack([mask & np.roll(mask, -1, axis) for axis in range(3)])


def _outvote_bad_paths(unwrapped: Array, mask: Array) -> Array:
    """One misleading step can put a whole lesion a cycle off, leaving it almost enclosed by jumps.

    The jumps' winding number finds such regions, and they are moved if that leaves fewer jumps.
    """
    window = Window.around(mask, Grid(mask.shape), margin_mm=1)
    unit, edges, phase = window.grid, _edges(window.cut(mask)), window.cut(unwrapped)

    def jumps(volume: Array) -> Array:
        return np.rint(gradient(volume, unit) / CYCLE) * edges

    if not (found := jumps(phase)).any():
        return unwrapped
    moved = phase - CYCLE * np.rint(apply_filter(gradient_adjoint(found, unit), _poisson_inverse(unit)))
    return window.paste(moved) if np.abs(jumps(moved)).sum() < np.abs(found).sum() else unwrapped


def unwrap_path(phase: Array, mask: Array, grid: Grid) -> Array:
    """Best-path unwrapping (Abdul-Rahman et al. 2007): the result differs from `phase` by whole cycles."""
    from skimage.restoration import unwrap_phase

    box = bounding_box(mask)
    # scikit-image ranks voxels on the array's faces at random, so give it masked faces.
    masked = np.ma.masked_array(np.pad((phase * mask)[box], 1), ~np.pad(mask[box], 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        inner = np.ma.getdata(unwrap_phase(masked, rng=0))[1:-1, 1:-1, 1:-1]
    result = np.zeros(grid.shape, np.float32)
    result[box] = inner
    return _centred(_outvote_bad_paths(result, mask), mask)


def unwrap_laplacian(phase: Array, mask: Array, grid: Grid) -> Array:
    """Laplacian unwrapping (Schofield and Zhu 2003), from wrapped differences between voxels of the mask.

    The Poisson solution is exact up to a harmonic function, which a few further iterations reduce.
    """
    window = Window.around(mask, Grid(grid.shape), margin_mm=4)
    unit, inside = window.grid, window.cut(mask)
    edges, inverse = _edges(inside), _poisson_inverse(unit)
    source = gradient_adjoint(wrap(gradient(window.cut(phase), unit)) * edges, unit)
    solution = conjugate_gradient(
        lambda x: gradient_adjoint(gradient(x, unit) * edges, unit),
        source,
        iterations=8,
        start=apply_filter(source, inverse),
        preconditioner=lambda x: apply_filter(x, inverse),
    )
    unwrapped = window.paste(solution)
    unwrapped += np.angle(np.exp(1j * (phase - unwrapped)[mask]).sum())
    return _centred(unwrapped, mask)
