"""Linear solvers over plain callables."""

from collections.abc import Callable

import numpy as np

from qsmprep.physics.differences import negative_laplacian, negative_laplacian_response
from qsmprep.physics.fourier import apply_filter
from qsmprep.physics.grid import Array, Grid
from qsmprep.physics.morphology import erode

Operator = Callable[[Array], Array]


def conjugate_gradient(
    operator: Operator,
    rhs: Array,
    iterations: int,
    *,
    tolerance: float = 1e-4,
    start: Array | None = None,
    preconditioner: Operator | None = None,
) -> Array:
    """Solve `operator(x) = rhs` for a symmetric positive operator on volumes."""
    from scipy.sparse.linalg import LinearOperator, cg

    def flattened(function: Operator) -> LinearOperator:
        return LinearOperator((rhs.size, rhs.size), lambda x: function(x.reshape(rhs.shape)).ravel(), dtype=np.float32)

    solution, _ = cg(
        flattened(operator),
        rhs.astype(np.float32, copy=False).ravel(),
        x0=None if start is None else start.ravel(),
        rtol=tolerance,
        maxiter=iterations,
        M=None if preconditioner is None else flattened(preconditioner),
    )
    return solution.reshape(rhs.shape)


def harmonic_part(volume: Array, mask: Array, grid: Grid, iterations: int = 10) -> Array:
    """The harmonic function in the mask that equals `volume` on the mask's outermost voxels."""
    interior = erode(mask)
    smoothest = (np.pi / min(n * v for n, v in zip(grid.shape, grid.voxel_size, strict=True))) ** 2
    inverse = 1 / (negative_laplacian_response(grid) + np.float32(8 * smoothest))
    sourced = conjugate_gradient(
        lambda x: negative_laplacian(x, grid) * interior,
        negative_laplacian(volume, grid) * interior,
        iterations,
        tolerance=1e-5,
        preconditioner=lambda x: apply_filter(x, inverse) * interior,
    )
    return (volume - sourced) * mask
