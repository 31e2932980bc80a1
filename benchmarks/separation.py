"""Source separation on qsm-forward's phantom, with and without a known R2: python benchmarks/separation.py"""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import qsm_forward
from harness import row, write_bids
from real_head import ECHO_TIMES, FREQUENCY_MHZ, RealHead
from scipy import ndimage

from qsmprep import api

SHAPE, R2, RELAXIVITY, SNR = (80, 80, 80), 12.0, 137.0, 100


def main(scratch: Path) -> None:
    para, dia, mask = qsm_forward.generate_chisep_phantom(list(SHAPE))
    field, rng = qsm_forward.generate_field(para + dia), np.random.default_rng(0)
    rate = R2 + qsm_forward.generate_r2prime(para, dia, RELAXIVITY)
    signal = np.stack([mask * np.exp((2j * np.pi * FREQUENCY_MHZ * field - rate) * time) for time in ECHO_TIMES])
    signal += rng.normal(0, 1 / SNR, (*signal.shape, 2)) @ [1, 1j]
    write_bids(scratch, RealHead(para + dia, mask, np.abs(signal), np.angle(signal), np.eye(4)))
    (scratch / "derivatives/sub-01").mkdir(parents=True)
    nib.Nifti1Image(R2 * mask, np.eye(4)).to_filename(scratch / "derivatives/sub-01/sub-01_R2map.nii.gz")

    empty = ndimage.binary_erosion((mask > 0) & (para == 0) & (dia == 0), iterations=3)
    places = [(0, para == value) for value in (0.05, 0.2)] + [(1, dia == value) for value in (-0.02, -0.05)]
    row("decay rate", "para 0.05", "para 0.20", "dia 0.02", "dia 0.05", "para 0", "dia 0")
    scan, rates = next(scratch.rglob("*phase*.nii.gz")), {"R2'": {"derivatives": scratch / "derivatives"}, "R2*": {}}
    for name, own in rates.items():
        options = {"mask_method": "threshold", "phase_sign": "positive", **own}
        result = api.reconstruct(scan, separate_sources=True, **options)
        maps = [result.chimaps[kind].get_fdata() for kind in ("paramagnetic", "diamagnetic")]
        row(name, *(f"{maps[kind][where].mean():.3f}" for kind, where in (*places, (0, empty), (1, empty))))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
