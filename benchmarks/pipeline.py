"""Accuracy from raw phase on the real-brain head: python benchmarks/pipeline.py SCRATCH_DIR"""

import sys
from pathlib import Path

import numpy as np
from harness import load, row, run, write_bids
from real_head import contrast, real_brain, real_head

from qsmprep.inversion.scores import nrmse

CASES = {
    "default": ("axial", ()),
    "Laplacian, averaged": ("axial", ("--unwrap", "laplacian", "--echo-combination", "average")),
    "48 mm slab": ("axial", ("--coverage", 48)),
    "tilted 30°, sagittal": ("tilted", ()),
}


def main(scratch: Path) -> None:
    for name, tilt, axes in (("axial", 0, "RAS"), ("tilted", 30, "PSR")):
        if not (scratch / name).exists():
            write_bids(scratch / name, real_head(tilt), axes)
    truth, brain = real_brain()
    row("case", "method", "NRMSE", "share of brain", "deep grey contrast against the default case")
    whole = {}
    for number, (case, (study, flags)) in enumerate(CASES.items()):
        out = scratch / f"out{number}"
        run(
            "qsmprep",
            scratch / study,
            out,
            "participant",
            "--inversion",
            "hybrid",
            "tv",
            "--atlas",
            "none",
            "--no-report",
            *flags,
        )
        for method in ("hybrid", "tv"):
            chi = load(out / f"sub-01/anat/sub-01_desc-{method}_Chimap.nii.gz")
            scored, reference = brain & (chi != 0), whole.setdefault(method, chi)
            kept = contrast(chi, truth, scored) / contrast(reference, truth, scored)
            row(case, method, nrmse(chi, truth, scored), np.mean(scored[brain]), kept)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
