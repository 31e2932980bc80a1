"""What one step hands to the next: uncompressed arrays, and what the user should be told."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qsmprep.dataset.atomic import write_json, writing
from qsmprep.physics.grid import Array


@dataclass
class Product:
    """`facts` go into sidecars, `methods` into the report; `outputs` are files in the output folder."""

    arrays: dict[str, Array] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    outputs: list[Path] = field(default_factory=list)
    figures: list[dict[str, str]] = field(default_factory=list)

    def save(self, folder: Path) -> Path:
        for name, array in self.arrays.items():
            with writing(folder):
                np.save(folder / f"{name}.npy", array)
        index = folder / "product.json"
        write_json(index, {**vars(self), "arrays": list(self.arrays), "outputs": [str(path) for path in self.outputs]})
        return index


class Bundle:
    """A saved product. Arrays are read when asked for."""

    def __init__(self, index: Path) -> None:
        content = json.loads(index.read_text())
        self._folder = index.parent
        self._arrays: list[str] = content["arrays"]
        self.facts: dict[str, Any] = content["facts"]
        self.warnings: list[str] = content["warnings"]
        self.methods: list[str] = content["methods"]
        self.outputs = [Path(path) for path in content["outputs"]]
        self.figures: list[dict[str, str]] = content["figures"]

    def __getitem__(self, name: str) -> Array:
        return np.asarray(np.load(self._folder / f"{name}.npy", mmap_mode="c"))

    def get(self, name: str) -> Array | None:
        return self[name] if name in self._arrays else None
