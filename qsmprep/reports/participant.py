"""A subject's report, assembled from the records and pictures of its scans."""

import re
from pathlib import Path
from typing import Any

from qsmprep import __version__
from qsmprep.dataset.derivatives import ScanRecord, read_stats, subject_records
from qsmprep.methods import REFERENCES
from qsmprep.reports.page import write_page

_FACTS = {
    "EchoTimes": "Echo times (s)",
    "MagneticFieldStrength": "Field strength (T)",
    "Coils": "Coils",
    "VoxelSizeMm": "Voxel (mm)",
    "TiltDegrees": "Tilt against B0 (°)",
    "PhaseScaling": "Phase stored as",
    "PhaseSign": "Phase sign",
    "PhaseSignSource": "Sign taken from",
    "BrainVolumeMl": "Brain mask (mL)",
    "FitResidualRad": "Fit residual (rad)",
    "FieldNoisePpm": "Field noise (ppm)",
    "RegistrationScore": "Registration score",
}


def _methods(record: ScanRecord) -> tuple[str, dict[str, str]]:
    paragraph = " ".join(
        [f"Data were processed with qsmprep {__version__}, built on Nipype (Gorgolewski 2011).", *record.methods]
    )
    return paragraph, {key: source for key, source in REFERENCES.items() if f"({key})" in paragraph}


def _section(out_dir: Path, record: ScanRecord) -> dict[str, Any]:
    paragraph, references = _methods(record)
    stats = [out_dir / name for name in record.outputs if name.endswith("_stats.tsv") and (out_dir / name).exists()]
    figures = sorted(record.figures, key=lambda figure: not figure["title"].startswith("Susceptibility"))
    return {
        "record": record,
        "facts": {title: record.facts[key] for key, title in _FACTS.items() if key in record.facts},
        "maps": record.facts.get("Maps", {}),
        "figures": [
            {**f, "picture": (out_dir / f["file"]).read_bytes()} for f in figures if (out_dir / f["file"]).exists()
        ],
        "tables": {", ".join(re.findall(r"_(?:seg|desc)-(\w+?)(?=_)", path.name)): read_stats(path) for path in stats},
        "methods": paragraph,
        "references": references,
    }


def write_report(out_dir: Path, subject: str) -> Path:
    path = out_dir / f"sub-{subject}.html"
    sections = [_section(out_dir, record) for record in subject_records(out_dir, subject)]
    write_page(path, "participant.html", title=f"sub-{subject}", sections=sections)
    return path
