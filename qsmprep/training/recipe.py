"""Everything that decides a training run."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from qsmprep.dataset.text import read_toml
from qsmprep.errors import UsageError

RECIPE_VERSION = 1


@dataclass(frozen=True)
class TrainingRecipe:
    """`heads` simulated heads give three scans each; `options` go to the network."""

    network: str
    options: dict[str, Any] = field(default_factory=dict)
    steps: int = 2000
    batch: int = 2
    patch: int = 48
    optimizer: str = "muon"
    learning_rate: float = 2e-3
    heads: int = 12
    seed: int = 1

    def __post_init__(self) -> None:
        for name in ("steps", "batch", "patch", "heads", "seed"):
            value, least = getattr(self, name), 0 if name == "seed" else 1
            if type(value) is not int or value < least:
                raise UsageError(f"{name} must be a whole number of at least {least}, not {value!r}.")
        if type(self.learning_rate) not in (int, float) or not 0 < self.learning_rate < 10:
            raise UsageError(f"learning_rate must be a small positive number, not {self.learning_rate!r}.")
        if self.optimizer not in ("muon", "adam"):
            raise UsageError(f"optimizer must be muon or adam, not {self.optimizer!r}.")
        if not isinstance(self.options, dict):
            raise UsageError("options must be a table such as [options] with width = 16.")


def shipped_recipe(network: str) -> Path:
    return Path(__file__).with_name("recipes") / f"{network}.toml"


def read_recipe(path: Path) -> TrainingRecipe:
    values = read_toml(path, UsageError)
    if values.pop("recipe_version", RECIPE_VERSION) != RECIPE_VERSION:
        raise UsageError(f"{path} is a recipe of a newer qsmprep: upgrade to use it.")
    known = [entry.name for entry in fields(TrainingRecipe)]
    if set(values) - set(known) or not isinstance(values.get("network"), str):
        raise UsageError(f"{path} must name its network, and may hold only these keys: {', '.join(known)}.")
    try:
        return TrainingRecipe(**values)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error
