"""Real, single-precision Fourier transforms over the last three axes."""

import os

import numpy as np
import scipy.fft

from qsmprep.physics.grid import Array, Grid

_AXES = (-3, -2, -1)


def thread_count() -> int:
    """One variable governs FFTs, BLAS and the networks, so that a node keeps to its share of cores."""
    requested = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, int(requested)) if requested.isdecimal() else 1


def use_threads(count: int) -> None:
    from threadpoolctl import threadpool_limits

    os.environ["OMP_NUM_THREADS"] = os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(count)
    threadpool_limits(count)


def to_spectrum(volume: Array) -> Array:
    return scipy.fft.rfftn(np.asarray(volume, np.float32), axes=_AXES, workers=thread_count())


def to_volume(spectrum: Array, shape: tuple[int, ...]) -> Array:
    return scipy.fft.irfftn(spectrum, s=shape[-3:], axes=_AXES, workers=thread_count())


def apply_filter(volume: Array, response: Array) -> Array:
    spectrum = to_spectrum(volume)
    spectrum *= response
    return to_volume(spectrum, volume.shape)


def frequencies(grid: Grid, *, half: bool = True) -> list[Array]:
    """Broadcastable spatial frequencies in cycles per mm, for the half or the full spectrum."""
    axes = [np.fft.fftfreq(n, v) for n, v in zip(grid.shape, grid.voxel_size, strict=True)]
    if half:
        axes[2] = np.fft.rfftfreq(grid.shape[2], grid.voxel_size[2])
    return list(np.meshgrid(*(a.astype(np.float32) for a in axes), indexing="ij", sparse=True))


def squared_frequency(grid: Grid, *, half: bool = True) -> Array:
    kx, ky, kz = frequencies(grid, half=half)
    return kx**2 + ky**2 + kz**2


def gaussian_response(grid: Grid, sigma_mm: float) -> Array:
    return np.exp(np.float32(-2 * (np.pi * sigma_mm) ** 2) * squared_frequency(grid))
