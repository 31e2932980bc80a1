"""`qsmprep-tools simulate`."""

import math
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsmprep.cli.common import absolute, add_command, argument, between, settings_from
from qsmprep.errors import UsageError
from qsmprep.execution.resources import available_cpus

if TYPE_CHECKING:
    from qsmprep.experiments.simulated_study import StudyDesign

_MOST_VOXELS = 512**3
_MOST_WORKERS = 8


def _effect(text: str) -> tuple[str, float]:
    region, _, ppm = text.partition("=")
    try:
        if abs(float(ppm)) < 10:
            return region, float(ppm)
    except ValueError:
        pass
    raise ValueError("write a region and ppm, such as putamen=0.02")


def write_simulated(root: Path, design: "StudyDesign", cpus: int | None) -> None:
    from qsmprep.compute.threads import use_threads
    from qsmprep.execution.workers import new_pool
    from qsmprep.experiments.simulated_study import write_study

    # One thread for each head, so that its numbers do not depend on the machine.
    use_threads(1)
    workers = min(cpus or available_cpus(), design.subjects, _MOST_WORKERS)
    if workers == 1:
        write_study(root, design)
    else:
        with new_pool(workers) as pool:
            write_study(root, design, pool.map)
    print(f"Simulated {design.subjects} subject(s) in {root}", flush=True)


def simulate(arguments: Namespace) -> None:
    """Write a study of whole-head phantoms as raw BIDS, with its ground truth."""
    from qsmprep.experiments.simulated_study import StudyDesign
    from qsmprep.simulation.signal import Protocol

    if len(arguments.voxel_size) not in (1, 3):
        raise UsageError("--voxel-size takes one value or three.")
    voxel_size = tuple(arguments.voxel_size * 3)[:3]
    if math.prod(arguments.fov) / math.prod(voxel_size) > _MOST_VOXELS:
        raise UsageError(f"That grid has over {_MOST_VOXELS:,} voxels: raise --voxel-size or lower --fov.")
    times = arguments.echo_times or [round(time * 3 / arguments.field_strength, 6) for time in Protocol().echo_times]
    design = StudyDesign(
        subjects=arguments.subjects,
        groups=tuple(arguments.groups),
        effects=dict(arguments.effect),
        protocol=Protocol(tuple(times), arguments.field_strength, arguments.snr, arguments.coils, arguments.bipolar),
        voxel_size=voxel_size,
        field_of_view=tuple(arguments.fov),
        tilt=arguments.tilt,
        storage=arguments.storage,
        orientations=arguments.orientations,
        rotation=arguments.rotation,
        fixed_slab=arguments.fixed_slab,
        slab_mm=arguments.slab,
        lesions=tuple(map(tuple, arguments.lesion)),
        t1w=arguments.t1w,
        seed=arguments.seed,
        moved=tuple(arguments.moved),
        cortex_labels=arguments.cortex_labels,
    )
    if max(design.moved, default=0) > design.subjects:
        raise UsageError(f"--moved takes subjects' numbers, from 1 to {design.subjects}.")
    if any(lesion[3] <= 0 for lesion in design.lesions):
        raise UsageError("--lesion needs a positive radius.")
    write_simulated(arguments.bids_dir, design, settings_from(arguments).nprocs)


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "simulate", simulate, "nprocs")
    add = parser.add_argument
    add("bids_dir", type=absolute, metavar="BIDS_DIR")
    add("--subjects", type=between(1, 100_000, int), default=1, help="they alternate between the groups (default: 1)")
    add("--groups", nargs="+", default=["control", "addict"], metavar="NAME", help="default: control addict")
    add(
        "--effect",
        type=argument(_effect),
        nargs="+",
        action="extend",
        default=[],
        metavar="REGION=PPM",
        help="added in the last group, to a nucleus or to the cortex of one of AAL's gyri",
    )
    add(
        "--voxel-size",
        type=between(0.1, 8),
        nargs="+",
        default=[2.0],
        metavar="MM",
        help="one value or three (default: 2)",
    )
    add(
        "--fov",
        type=between(32, 500),
        nargs=3,
        default=[176.0, 208.0, 176.0],
        metavar="MM",
        help="default: 176 208 176",
    )
    add("--field-strength", type=between(0.1, 21), default=3.0, metavar="TESLA", help="default: 3")
    add(
        "--echo-times",
        type=between(1e-5, 0.999),
        nargs="+",
        metavar="SECONDS",
        help="default: five, from 4 to 28 ms at 3 T",
    )
    add("--snr", type=between(1, math.inf), default=50.0, help="of the first echo (default: 50)")
    add("--coils", type=between(1, 128, int), default=1, help="uncombined receive coils")
    add("--bipolar", action="store_true", help="a phase ramp between odd and even echoes")
    add("--tilt", type=between(-90, 90), default=0.0, metavar="DEGREES", help="of the head against B0")
    add("--storage", choices=("axial", "sagittal", "coronal"), default="axial", help="the order of the array's axes")
    add("--orientations", type=between(1, 32, int), default=1, help="runs with the head turned, for COSMOS")
    add("--rotation", type=between(0, 60), default=20.0, metavar="DEGREES", help="of those turns (default: 20)")
    add("--fixed-slab", action="store_true", help="the slab stays put while the head turns")
    add("--slab", type=between(8, 500), metavar="MM", help="keep only an axial slab around the pallidum")
    add(
        "--lesion",
        type=between(-200, 200),
        nargs=5,
        action="append",
        default=[],
        metavar=("X", "Y", "Z", "RADIUS", "PPM"),
        help="a sphere, placed in mm",
    )
    add(
        "--moved",
        type=between(1, 100_000, int),
        nargs="+",
        default=[],
        metavar="N",
        help="the subjects, counted from 1, whose heads jerk by 2 mm and 2 degrees during the scan",
    )
    add("--cortex-labels", action="store_true", help="also write each head's own cortex, as seg-cortex_dseg")
    add("--t1w", action="store_true", help="also write a T1-weighted image")
    add("--seed", "--random-seed", type=between(0, 2**32, int), default=0)
