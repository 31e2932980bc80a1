"""`qsmprep-tools demo`."""

from argparse import Namespace
from typing import Any

from qsmprep.cli import app
from qsmprep.cli.common import absolute, add_command, between, settings_from
from qsmprep.cli.tools.simulate import write_simulated

_EFFECTS = {"putamen": 0.03, "caudate": -0.02, "precentral": 0.05}
_UNCHANGED = ("pallidum", "thalamus", "postcentral")
_VOXEL_MM, _ECHO_TIMES = 3.0, (0.005, 0.012, 0.019)


def demo(arguments: Namespace) -> int:
    """Simulate a small study of addicts and controls with planted effects and one moved scan, and run both levels."""
    from qsmprep.experiments.simulated_study import StudyDesign
    from qsmprep.simulation.signal import Protocol

    folder, cpus, subjects = arguments.out_dir, settings_from(arguments).nprocs, arguments.subjects + 1
    bids_dir, out_dir = folder / "bids", folder / "qsmprep"
    planted = ", ".join(f"{ppm:+g} ppm in the {region}" for region, ppm in _EFFECTS.items())
    print(f"The addicts have {planted} cortex. One more person moves during the scan.", flush=True)
    design = StudyDesign(
        subjects,
        effects=_EFFECTS,
        protocol=Protocol(_ECHO_TIMES),
        voxel_size=(_VOXEL_MM,) * 3,
        moved=(subjects,),
        cortex_labels=True,
    )
    write_simulated(bids_dir, design, cpus)
    both = [str(bids_dir), str(out_dir)]
    # Each head's own cortex comes from the simulator, as it would from FreeSurfer.
    labels = ["--atlas", "CIT168", "cortex", "--derivatives", str(bids_dir / "derivatives/truth")]
    if failed := app.run([*both, "participant", *labels, *(["--nprocs", str(cpus)] if cpus else [])]):
        return failed
    question = ["--group-column", "group", "--regions", *_EFFECTS, *_UNCHANGED]
    return app.run([*both, "group", *question, "--exclude", design.label(subjects - 1)])


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "demo", demo, "nprocs")
    parser.add_argument("out_dir", type=absolute, metavar="OUT_DIR")
    parser.add_argument(
        "--subjects",
        type=between(4, 1000, int),
        default=8,
        help="in both groups together, beside the one who moves (default: 8)",
    )
