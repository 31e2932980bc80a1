"""Time in FFT pairs, and memory: python benchmarks/speed.py SCRATCH_DIR [run] [study] [memory] [large] [scaling]"""

import logging
import os
import re
import shutil
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.fft
from harness import row, run, write_bids
from real_head import ECHO_TIMES, SHAPE, finer_head, real_head

from qsmprep.execution.graphs import Runner, stage_nodes
from qsmprep.pipeline.study import Study
from qsmprep.pipeline.survey import survey
from qsmprep.settings import Settings
from qsmprep.workflows.nodes import Placement
from qsmprep.workflows.scan import init_scan_wf

FULL = ("participant",)
BARE = (*FULL, "--atlas", "none", "--no-report")
REPEATS = 5
LARGE_SCANS = {
    "tenfold": ((344, 414, 344), (0.464,) * 3, ECHO_TIMES),
    "wide": ((512, 512, 148), (0.45, 0.45, 1.0), tuple(0.004 + 0.003 * echo for echo in range(9))),
}


def fft_pair_seconds() -> float:
    volume, times = np.random.default_rng(0).standard_normal(SHAPE, np.float32), []
    for _ in range(41):
        started = time.perf_counter()
        scipy.fft.irfftn(scipy.fft.rfftn(volume, workers=2), SHAPE, workers=2)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def step_seconds(out: Path) -> dict[str, float]:
    log = next(out.glob("logs/*/qsmprep.log")).read_text()
    return {step: float(seconds) for step, seconds in re.findall(r"(\w+), took ([\d.]+) s", log)}


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    return folder


def in_pairs(name: str, scan: Path, out: Path, flags: tuple[str, ...], repeats: int = 1) -> float:
    """Prints medians for one scan, and gives the unit. That is timed before each run, since a shared machine drifts."""
    runs = [(fft_pair_seconds(), run("qsmprep", scan, fresh(out), *flags)) for _ in range(repeats)]
    seconds = [usage.seconds / len(list(scan.glob("sub-*"))) for _, usage in runs]
    pairs = np.divide(seconds, [unit for unit, _ in runs])
    spread, largest = f"{min(pairs):.0f} to {max(pairs):.0f}", max(usage.largest_gb for _, usage in runs)
    row(name, f"{np.median(seconds):.1f} s", f"{np.median(pairs):.0f} pairs", spread, f"{largest:.2f} GB")
    return float(np.median([unit for unit, _ in runs]))


def whole_run(scratch: Path) -> None:
    row("--help (s)", min(run("qsmprep", "--help").seconds for _ in range(3)))
    in_pairs("no atlas, no report", scratch / "axial", scratch / "timed", BARE, REPEATS)
    unit = in_pairs("everything", scratch / "axial", scratch / "timed", FULL, REPEATS)
    row("FFT pair (s)", unit)
    for step, seconds in step_seconds(scratch / "timed").items():
        row(step, seconds, round(seconds / unit))


def _peak_of_node(node) -> float:
    logging.disable(logging.INFO)
    node.run()
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def memory(scratch: Path) -> None:
    """Each step alone in a new process, against what it declares to the scheduler."""

    def one_by_one(graph: nx.DiGraph, _config: dict) -> None:
        for node in nx.topological_sort(graph):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                peak = pool.submit(_peak_of_node, node).result()
            if node in stage_nodes(graph):
                row(node.name, peak, node.mem_gb, "" if peak <= node.mem_gb else "TOO LOW")

    logging.disable(logging.INFO)
    work = fresh(scratch / "steps")
    study = Study.checked(scratch / "axial", work / "out", Settings(inversion=("hybrid", "tv")))
    workflow = init_scan_wf(survey(study, 2).scans[0].job, Placement())
    workflow.base_dir = str(work)
    row("step", "measured (GB)", "declared (GB)")
    workflow.run(Runner(one_by_one))


def copies(source: Path, root: Path, count: int) -> Path:
    for number in range(1, count + 1):
        anat = root / f"sub-{number:02d}" / "anat"
        anat.mkdir(parents=True)
        for path in source.glob("sub-01/anat/*"):
            os.link(path, anat / path.name.replace("sub-01", anat.parent.name))
    shutil.copy(source / "dataset_description.json", root)
    return root


def study(scratch: Path) -> None:
    ten = copies(scratch / "axial", fresh(scratch / "ten"), 10)
    in_pairs("each scan of ten, with everything", ten, scratch / "timed", FULL, REPEATS)


def large_scan(scratch: Path, name: str) -> Path:
    root = scratch / name
    return root if root.exists() else write_bids(root, finer_head(*LARGE_SCANS[name]), extension=".nii")


def large(scratch: Path) -> None:
    in_pairs("512 x 512 x 148", large_scan(scratch, "wide"), scratch / "timed", FULL)


def scaling(scratch: Path) -> None:
    small = scratch / "tenth"
    run("qsmprep-tools", "simulate", small, "--voxel-size", round(10 ** (1 / 3), 3), "--fov", *SHAPE)
    one = run("qsmprep", small, fresh(scratch / "timed"), *FULL)
    usual = run("qsmprep", scratch / "axial", fresh(scratch / "timed"), *FULL)
    tenfold = run("qsmprep", large_scan(scratch, "tenfold"), fresh(scratch / "timed"), *FULL)
    ten = run("qsmprep", copies(small, fresh(scratch / "ten"), 10), fresh(scratch / "timed"), *FULL)
    row("ten times the", "time", "memory")
    steps = {"voxels, from a tenth": (one, usual), "voxels, from the usual": (usual, tenfold), "subjects": (one, ten)}
    for name, (before, after) in steps.items():
        row(name, after.seconds / before.seconds, after.largest_gb / before.largest_gb)
    row("ten times the usual voxels", f"{tenfold.seconds:.0f} s", f"{tenfold.largest_gb:.1f} GB")
    starts = [
        run("qsmprep", root, scratch / "timed", *FULL, "--participant-label", "02", "--dry-run").seconds
        for root in (copies(small, fresh(scratch / f"of{count}"), count) for count in (10, 1000))
    ]
    row("start of one subject in 1,000 against one in ten", starts[1] / starts[0])


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    parts = {"run": whole_run, "study": study, "memory": memory, "large": large, "scaling": scaling}
    if not (folder / "axial").exists():
        write_bids(folder / "axial", real_head())
    for part in sys.argv[2:] or parts:
        parts[part](folder)
