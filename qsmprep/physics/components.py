"""The face-connected parts of a mask, found from its runs of voxels, which are far fewer than the voxels."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qsmprep.physics.grid import Array


class Components:
    """Parts are numbered from 0, in the order of their first voxels. `sizes` are in voxels."""

    def __init__(self, mask: Array) -> None:
        # The margin keeps the end of one row, or plane, from touching the start of the next.
        padded = np.pad(mask.astype(bool, copy=False), ((0, 0), (0, 1), (1, 1)))
        flat, self._shape = padded.ravel(), padded.shape
        self._bounds = np.flatnonzero(flat[1:] != flat[:-1]) + 1
        starts, stops = self._bounds[::2], self._bounds[1::2]
        runs, touched = [], []
        for step in (padded.shape[2], padded[0].size):
            first = np.searchsorted(stops, starts + step, "right")
            counts = np.searchsorted(starts, stops + step) - first
            runs.append(np.repeat(np.arange(len(starts)), counts))
            touched.append(np.arange(counts.sum()) + np.repeat(first + counts - counts.cumsum(), counts))
        pairs = np.concatenate(runs), np.concatenate(touched)
        graph = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(starts),) * 2)
        self._part_of_run = connected_components(graph, directed=False)[1]
        self.sizes = np.bincount(self._part_of_run, stops - starts).astype(int)

    def painted(self, values: Array) -> Array:
        """A volume with each part's value in it, and zeros between them."""
        levels = np.zeros(len(self._bounds) + 1, values.dtype)
        levels[1::2] = values[self._part_of_run]
        lengths = np.diff(self._bounds, prepend=0, append=np.prod(self._shape))
        return np.ascontiguousarray(np.repeat(levels, lengths).reshape(self._shape)[:, :-1, 1:-1])

    def only(self, number: int) -> Array:
        return self.painted(np.arange(len(self.sizes)) == number)
