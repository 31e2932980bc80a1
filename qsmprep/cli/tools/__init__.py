"""`qsmprep-tools`: what is not a BIDS-App run. Each command imports its libraries only when it runs."""

import os
from collections.abc import Sequence

from qsmprep import __version__
from qsmprep.cli.common import Parser, guarded, settings_from
from qsmprep.cli.tools import (
    boutiques,
    calibrate,
    compare,
    coverage,
    demo,
    dicom,
    import_map,
    maps,
    simulate,
    slurm,
    train,
)
from qsmprep.execution.resources import available_cpus


def build_parser() -> Parser:
    parser = Parser(
        prog="qsmprep-tools", description="DICOM, simulation, single maps, training, experiments and cluster scripts."
    )
    parser.add_argument("--version", action="version", version=f"qsmprep {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in (dicom, import_map, demo, simulate, maps, train, compare, calibrate, coverage, slurm, boutiques):
        module.add_commands(commands)
    return parser


def _run(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    os.environ["OMP_NUM_THREADS"] = str(settings_from(arguments).nprocs or available_cpus())
    return int(arguments.command(arguments) or 0)


def main(argv: Sequence[str] | None = None) -> int:
    return guarded(lambda: _run(argv))
