"""Whether a scan is fine, needs a look, or failed, and each quality figure against its usual range."""

from typing import Any

from qsmprep.dataset.records import ScanRecord
from qsmprep.decisions import SWITCHES
from qsmprep.methods import SOURCE_KINDS
from qsmprep.stages.quality import MAP_FIGURES, SCAN_FIGURES

VERDICTS = ("fine", "look", "failed")


def quality_figures(record: ScanRecord) -> list[dict[str, Any]]:
    maps = {method: facts for method, facts in record.facts.get("Maps", {}).items() if method not in SOURCE_KINDS}
    holders = [
        ("", record.facts, SCAN_FIGURES),
        *((f"{method}: ", facts, MAP_FIGURES) for method, facts in maps.items()),
    ]
    return [
        {
            "name": prefix + figure.title,
            "value": facts[figure.key],
            "usual": figure.usual,
            "meaning": figure.meaning,
            "marked": ("value",) * figure.is_unusual(facts[figure.key]),
        }
        for prefix, facts, figures in holders
        for figure in figures
        if isinstance(facts.get(figure.key), int | float)
    ]


def decisions(record: ScanRecord) -> list[dict[str, Any]]:
    return [
        {
            **own,
            "Outcome": own["Outcome"] + " (forced)" * own["Forced"],
            "title": SWITCHES[own["Name"]].title,
            "meaning": SWITCHES[own["Name"]].evidence,
        }
        for own in record.facts.get("Decisions", ())
        if own["Name"] in SWITCHES
    ]


def unusual_figures(record: ScanRecord) -> list[str]:
    return [row["name"] for row in quality_figures(record) if row["marked"]]


def verdict(record: ScanRecord) -> str:
    if record.error:
        return "failed"
    return "look" if record.warnings or unusual_figures(record) else "fine"
