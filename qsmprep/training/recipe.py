"""Everything that decides a training run."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from qsmprep.dataset.text import read_toml
from qsmprep.errors import UsageError
from qsmprep.networks.registry import options_of_version

RECIPE_VERSION = 3
OPTIMIZERS = ("muon", "spectral-muon", "adam", "adamw")
GRAIN_MM = (0.3, 0.7, 1.5, 3, 6)


def _key(default: Any, rule: str, check: Callable[[Any], bool]) -> Any:
    return field(default=default, metadata={"rule": rule, "check": check})


def _is_whole(value: Any, least: int) -> bool:
    return type(value) is int and value >= least


def _is_number(value: Any, low: float, high: float) -> bool:
    return type(value) in (int, float) and low <= value <= high


def _whole(default: int, least: int = 1) -> Any:
    return _key(default, f"a whole number of at least {least}", lambda value: _is_whole(value, least))


def _number(default: float, low: float, high: float) -> Any:
    return _key(default, f"a number from {low:g} to {high:g}", lambda value: _is_number(value, low, high))


def _switch(default: bool) -> Any:
    return _key(default, "true or false", lambda value: isinstance(value, bool))


def _choice(*choices: str) -> Any:
    return _key(choices[0], " or ".join(choices), lambda value: value in choices)


def _numbers(default: tuple[float, ...], low: float, high: float) -> Any:
    def check(values: Any) -> bool:
        return isinstance(values, tuple) and all(_is_number(value, low, high) for value in values)

    return _key(default, f"a list of numbers from {low:g} to {high:g}", check)


def _is_patch(value: Any) -> bool:
    sides = value if isinstance(value, tuple) else (value,) * 3
    return len(sides) == 3 and all(_is_whole(side, 1) for side in sides)


@dataclass(frozen=True)
class TrainingRecipe:
    """docs/training.md explains each key. `options` go to the network; `parts` overrides keys for a part of it.

    `earlier` holds the keys of a whole round of training, whose weights this one starts from.
    """

    network: str
    options: dict[str, Any] = field(default_factory=dict)
    steps: int = _whole(2000)
    batch: int = _whole(2)
    patch: int | tuple[int, ...] = _key(48, "a whole number or a list of three", _is_patch)
    optimizer: str = _choice(*OPTIMIZERS)
    learning_rate: float = _key(2e-3, "a small positive number", lambda value: _is_number(value, 1e-300, 10))
    heads: int = _whole(12)
    seed: int = _whole(1, least=0)

    epochs: int = _whole(0, least=0)
    betas: tuple[float, ...] = _numbers((0.9, 0.98), 0, 0.99999)
    weight_decay: float = _number(0.0, 0, 1)
    gradient_clip: float = _number(1.0, 0, 1e6)
    warmup_steps: int = _whole(30, least=0)
    schedule: str = _choice("linear", "constant", "step", "plateau")
    decay_factor: float = _number(0.1, 0, 1)
    decay_epochs: tuple[float, ...] = _numbers((), 1, 1e6)
    decay_every: int = _whole(0, least=0)
    patience: int = _whole(10)
    least_rate: float = _number(0.0, 0, 1)
    batch_statistics: str = _choice("fixed-early", "fixed-norms", "renormalised", "running")

    sampling: str = _choice("weighted", "grid")
    stride: int = _whole(32)
    least_brain: float = _number(0.1, 0, 1)
    mirror: bool = _switch(True)
    varied_spectra: bool = _switch(False)
    negated: float = _number(0.0, 0, 1)
    isolated: float = _number(0.0, 0, 1)
    noisy: float = _number(0.0, 0, 1)
    augmented: float = _number(1.0, 0, 1)
    retextured: int = _whole(0, least=0)
    retextured_with_error: int = _whole(0, least=0)
    error_gains: tuple[float, ...] = _numbers((0.0, 1.0), 0, 10)
    grain_ppm: tuple[float, ...] = _numbers((0.013,) * len(GRAIN_MM), 0, 1)
    rotations: tuple[float, ...] = _numbers((), -90, 90)
    dipole_tilts: tuple[float, ...] = _numbers((), -90, 90)
    amplification: float = _number(1.0, 1, 100)
    added_sources_ppm: float = _number(0.0, 0, 10)
    varied_magnitude: bool = _switch(False)

    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    earlier: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for entry in fields(self):
            if isinstance(value := getattr(self, entry.name), list):
                object.__setattr__(self, entry.name, value := tuple(value))
            if "check" in entry.metadata and not entry.metadata["check"](value):
                raise UsageError(f"{entry.name} must be {entry.metadata['rule']}, not {value!r}.")
        if len(self.betas) != 2:
            raise UsageError("betas must be two numbers, such as [0.9, 0.999].")
        if len(self.error_gains) != 2:
            raise UsageError("error_gains must be two numbers, such as [0.5, 2].")
        if len(self.grain_ppm) != len(GRAIN_MM):
            raise UsageError(f"grain_ppm must hold one number for each of the scales {GRAIN_MM} mm.")
        if not isinstance(self.options, dict):
            raise UsageError("options must be a table such as [options] with width = 16.")
        tables = isinstance(self.parts, dict) and all(isinstance(keys, dict) for keys in self.parts.values())
        if not tables or any(set(keys) - set(PART_KEYS) for keys in self.parts.values()):
            raise UsageError("parts must hold tables such as [parts.broad], with keys such as steps.")
        for part in self.parts:
            self.of_part(part)
        if not isinstance(self.earlier, dict) or set(self.earlier) - {*PART_KEYS, "parts", "earlier"}:
            raise UsageError("earlier must be a table such as [earlier], with keys such as steps.")
        self.earlier_round()

    @property
    def patch_shape(self) -> tuple[int, ...]:
        return self.patch if isinstance(self.patch, tuple) else (self.patch,) * 3

    def of_part(self, name: str) -> TrainingRecipe:
        return replace(self, **self.parts.get(name, {}), parts={})

    def earlier_round(self) -> TrainingRecipe | None:
        return TrainingRecipe(self.network, self.options, **self.earlier) if self.earlier else None

    def overridden(self, **keys: Any) -> TrainingRecipe:
        """With these keys set for every part and round. A number of steps is of one round, so it drops the others."""
        if "steps" in keys:
            return replace(self, parts=_without(self.parts, keys), earlier={}, epochs=0, **keys)
        return replace(self, parts=_without(self.parts, keys), earlier=_in_every_round(self.earlier, keys), **keys)

    def is_recorded_in(self, record: dict[str, Any]) -> bool:
        """Whether weights with this record came from this recipe. A key that it lacks was at its default."""
        own, defaults = (json.loads(json.dumps(asdict(recipe))) for recipe in (self, TrainingRecipe(self.network)))
        recorded = defaults | record
        return own.pop("options").items() <= recorded["options"].items() and own.items() <= recorded.items()


PART_KEYS = [entry.name for entry in fields(TrainingRecipe) if "check" in entry.metadata]


def _without(parts: dict[str, dict[str, Any]], keys: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {name: {key: value for key, value in own.items() if key not in keys} for name, own in parts.items()}


def _in_every_round(earlier: dict[str, Any], keys: dict[str, Any]) -> dict[str, Any]:
    if not earlier:
        return {}
    changed = earlier | {key: value for key, value in keys.items() if key in PART_KEYS}
    for table, change in (("parts", _without), ("earlier", _in_every_round)):
        if table in earlier:
            changed[table] = change(earlier[table], keys)
    return changed


def shipped_recipe(network: str, published: bool = False) -> Path:
    """That of the shipped weights, or the settings that the network's paper gives."""
    return Path(__file__).with_name("recipes") / ("published" if published else "") / f"{network}.toml"


def read_recipe(path: Path) -> TrainingRecipe:
    values = read_toml(path, UsageError)
    if (version := values.pop("recipe_version", 1)) not in range(1, RECIPE_VERSION + 1):
        raise UsageError(f"{path} is a recipe of a newer qsmprep: upgrade to use it.")
    known = [entry.name for entry in fields(TrainingRecipe)]
    if set(values) - set(known) or not isinstance(values.get("network"), str):
        raise UsageError(f"{path} must name its network, and may hold only these keys: {', '.join(known)}.")
    try:
        recipe = TrainingRecipe(**values)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from error
    return replace(recipe, options=options_of_version(version, recipe.network, recipe.options))
