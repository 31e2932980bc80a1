"""Training examples from the simulator, kept on disk so that runs can share them."""

import io
import multiprocessing
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from qsmprep.dataset.atomic import write_bytes
from qsmprep.physics.fourier import thread_count, use_threads
from qsmprep.physics.grid import Grid
from qsmprep.physics.problem import Problem
from qsmprep.simulation.examples import EXAMPLES_PER_HEAD, Example, simulated_examples


def _save(path: Path, example: Example) -> None:
    problem = example.problem
    volumes = {"field": problem.field, "chi": example.chi, "magnitude": problem.magnitude, "noise": problem.noise}
    arrays = {name: volume[problem.mask].astype(np.float16) for name, volume in volumes.items() if volume is not None}
    buffer = io.BytesIO()
    grid = problem.grid
    np.savez(buffer, mask=problem.mask, voxel_size=grid.voxel_size, b0=grid.b0, allow_pickle=False, **arrays)
    write_bytes(path, buffer.getvalue())


def _load(path: Path) -> Example:
    with np.load(path) as stored:
        mask = stored["mask"]
        volumes = {}
        for name in {"field", "chi", "magnitude", "noise"} & set(stored):
            volumes[name] = np.zeros(mask.shape, np.float32)
            volumes[name][mask] = stored[name]
        grid = Grid(mask.shape, tuple(stored["voxel_size"]), tuple(stored["b0"]))
    chi = volumes.pop("chi")
    return Example(Problem(mask=mask, grid=grid, **volumes), chi)


def _simulate_head(head: int, folder: Path, seed: int, axial: bool) -> list[Path]:
    stem = f"{'axial' if axial else 'any'}-{seed}-{head}"
    paths = [folder / f"{stem}-{scan}.npz" for scan in range(EXAMPLES_PER_HEAD)]
    if not all(path.exists() for path in paths):
        for path, example in zip(paths, simulated_examples(seed, head, axial=axial), strict=True):
            _save(path, example)
    return paths


def stored_examples(folder: Path, seed: int, heads: int, *, axial: bool) -> Generator[Example, None, None]:
    """Simulates the heads that `folder` does not hold yet, one to a core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(thread_count(), context, use_threads, (1,)) as pool:
        for paths in pool.map(partial(_simulate_head, folder=folder, seed=seed, axial=axial), range(heads)):
            yield from map(_load, paths)
