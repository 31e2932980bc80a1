"""The coverage sweep over scans that the participant level has processed whole."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qsmprep.anatomy.atlases import indices_of, region_names
from qsmprep.anatomy.template import deep_white_matter
from qsmprep.anatomy.warp import pull
from qsmprep.dataset.derivatives import FROM_TEMPLATE, ScanOutputs
from qsmprep.dataset.images import load_volume
from qsmprep.dataset.signal import SignalReader, inspect_images
from qsmprep.dataset.transforms import load_warp
from qsmprep.errors import DataError
from qsmprep.inversion import solve
from qsmprep.inversion.coverage import NUCLEI, Sweep, sweep_coverage
from qsmprep.masking.intensity import root_sum_of_squares
from qsmprep.networks.weightfile import weights_by_network
from qsmprep.physics.problem import Problem
from qsmprep.settings import Settings
from qsmprep.workflows.survey import Study, find_scans


def sweep_scans(
    bids_dir: Path, processed: Path, settings: Settings, sweep: Sweep, own_weights: tuple[Path, ...]
) -> Iterator[dict[str, Any]]:
    weights = weights_by_network(own_weights, sweep.methods)
    scans = [
        (scan, ScanOutputs(processed, scan.name))
        for scan in find_scans(Study.checked(bids_dir, processed, settings)).scans
    ]
    usable = [
        (scan.acquisition, outputs)
        for scan, outputs in scans
        if scan.acquisition and scan.finished and outputs.anat(FROM_TEMPLATE).exists()
    ]
    if not usable:
        raise DataError(
            f"{bids_dir} has no scan that could be registered to the template: give whole-brain human scans."
        )
    for acquisition, outputs in usable:
        names = ("desc-total_fieldmap", "desc-noise_fieldmap", "seg-CIT168_dseg")
        field, noise, labels = (load_volume(outputs.anat(f"{name}.nii.gz"))[0] for name in names)
        regions = {name: np.isin(labels.data, indices_of(region_names("CIT168"), name)) for name in NUCLEI}
        (white,) = pull(
            [deep_white_matter()], load_warp(outputs.anat(FROM_TEMPLATE)), field.data.shape, field.affine, order=0
        )
        readable = inspect_images(acquisition, settings.phase_units, settings.phase_range)
        magnitude = root_sum_of_squares(SignalReader(readable).coil()[0]) if len(readable.coils) == 1 else None
        total = Problem(field.data, field.data != 0, field.grid, magnitude, noise.data)
        for row in sweep_coverage(
            total,
            field.affine,
            {**regions, "white": white > 0},
            sweep,
            lambda p, method: solve(p, method, weights.get(method), settings.device).chi,
        ):
            yield {"scan": acquisition.name, **row}
