"""BIDS file names, kept as they were spelt."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

_ENTITY = re.compile(r"([a-zA-Z]+)-([a-zA-Z0-9+]+)")
_ORDER = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "flip", "inv", "mt")
NIFTI_EXTENSIONS = (".nii", ".nii.gz")


@dataclass(frozen=True)
class BidsName:
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path | str) -> BidsName | None:
        """None unless the name is key-value pairs and a suffix."""
        stem, dot, extension = Path(path).name.partition(".")
        *pairs, suffix = stem.split("_")
        matches = [_ENTITY.fullmatch(pair) for pair in pairs]
        entities = {match[1]: match[2] for match in matches if match}
        return cls(entities, suffix, dot + extension) if len(entities) == len(pairs) and suffix.isalnum() else None

    def without(self, *keys: str) -> dict[str, str]:
        return {key: value for key, value in self.entities.items() if key not in keys}


def joined(entities: dict[str, str]) -> str:
    """In the order that BIDS prescribes, so that the derivatives are valid whatever came in."""
    keys = sorted(entities, key=lambda key: (_ORDER.index(key) if key in _ORDER else len(_ORDER), key))
    return "_".join(f"{key}-{entities[key]}" for key in keys)


def entities_of(scan: str) -> dict[str, str]:
    return {key: value for key, value in _ENTITY.findall(scan)}  # noqa: C416


def label(text: str) -> str:
    """What is left of a method's or an atlas's name in a file name."""
    return re.sub(r"[^a-zA-Z0-9]", "", text)


def natural_order(text: str) -> list[tuple[int, int | str]]:
    """Sorts run-2 before run-10."""
    return [(0, int(part)) if part.isdecimal() else (1, part) for part in re.split(r"(\d+)", text)]
