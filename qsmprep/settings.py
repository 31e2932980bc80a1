"""Every option of a run, declared once: the parser, the recipe reader and the recipe writer all follow from here."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from qsmprep.dataset.text import read_toml
from qsmprep.errors import UsageError
from qsmprep.methods import ATLAS_SOURCES, BACKGROUND, DEFAULT_INVERSION, INVERSION, UNWRAPPING
from qsmprep.networks.devices import DEVICE_PATTERN

RECIPE_VERSION = 1
Convert = Callable[[str], Any]


def number(low: float, high: float, kind: type = float) -> Convert:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            raise ValueError(f"give a {'whole ' * (kind is int)}number from {low:g} to {high:g}")
        return value

    return convert


def one_of(choices: Iterable[str]) -> Convert:
    spellings = {choice.lower(): choice for choice in choices}

    def convert(text: str) -> str:
        if text.lower() not in spellings:
            raise ValueError(f"choose from {', '.join(spellings.values())}")
        return spellings[text.lower()]

    return convert


def _label(prefix: str) -> Convert:
    def convert(text: str) -> str:
        if not re.fullmatch(r"[a-zA-Z0-9+]+", text.removeprefix(prefix)):
            raise ValueError("a label has letters and digits only")
        return text.removeprefix(prefix)

    return convert


def _megabytes(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*)\s*(?:([KMGT])i?)?B?", text, re.IGNORECASE)
    if not match or float(match[1]) == 0:
        raise ValueError("give megabytes, or a size such as 8G")
    return math.ceil(float(match[1]) * 1024.0 ** ("KMGT".index((match[2] or "M").upper()) - 1))


def device(text: str) -> str:
    if not DEVICE_PATTERN.fullmatch(text):
        raise ValueError("choose from auto, cpu, cuda, cuda:N, mps")
    return text


def _space(text: str) -> str:
    match = re.fullmatch(r"(?:MNI|MNI152NLin2009cAsym)(?::res-0?([12]))?", text)
    if not match and text != "native":
        raise ValueError("choose from native, MNI152NLin2009cAsym, MNI152NLin2009cAsym:res-2")
    return text if not match else "MNI152NLin2009cAsym" + (f":res-{match[1]}" if match[1] else "")


def atlas_choice(text: str) -> str | Path:
    return Path(text) if ".nii" in text else one_of([*ATLAS_SOURCES, "none"])(text)


def _derivative(text: str) -> Path:
    return Path(re.sub(r"^\w+=", "", text))


@dataclass(frozen=True)
class Option:
    """`in_recipe` is false for what describes the machine or the moment, not the analysis."""

    section: str
    help: str
    convert: Convert | None
    metavar: str = ""
    aliases: tuple[str, ...] = ()
    in_recipe: bool = True


def _option(default: Any, *arguments: Any, **keywords: Any) -> Any:
    return field(default=default, metadata={"option": Option(*arguments, **keywords)})


def _choice(choices: Iterable[str], section: str, help: str) -> Any:
    names = list(choices)
    return _option(names[0], section, help, one_of(names), "{" + ",".join(names) + "}")


_SCANS, _INPUT, _MAPS, _COSMOS, _REGIONS, _GROUP, _RUN = (
    "choosing scans",
    "describing the input",
    "reconstruction",
    "several orientations and slabs",
    "regions and outputs",
    "group level",
    "running",
)


@dataclass(frozen=True)
class Settings:
    participant_label: tuple[str, ...] = _option((), _SCANS, "subjects to process", _label("sub-"), "LABEL")
    session_label: tuple[str, ...] = _option((), _SCANS, "sessions to process", _label("ses-"), "LABEL")
    bids_filter_file: Path | None = _option(None, _SCANS, "pybids queries, as in bids_filter.json", Path, "FILE")
    skip_bids_validation: bool = _option(
        False,
        _SCANS,
        "do not require dataset_description.json",
        None,
        aliases=("--skip_bids_validator", "--skip-bids-validator"),
    )
    derivatives: tuple[Path, ...] = _option(
        (), _SCANS, "folders with your own brain masks or FLIRT matrices", _derivative, "DIR", ("-d",)
    )

    phase_sign: str = _choice(
        ("auto", "positive", "negative"), _INPUT, "negative flips the phase; auto decides from the brain"
    )
    phase_units: str = _choice(
        ("auto", "rad", "deg"), _INPUT, "units of the stored phase, such as rad for unwrapped phase"
    )
    phase_range: tuple[float, ...] = _option(
        (), _INPUT, "the two stored values that mean -pi and +pi", number(-1e12, 1e12), "VALUE"
    )
    allow_filtered_phase: bool = _option(False, _INPUT, "process phase that looks high-pass filtered", None)
    echo_times: tuple[float, ...] = _option(
        (), _INPUT, "replace the sidecars' EchoTime, in echo-label order", number(1e-5, 0.999), "SECONDS"
    )
    field_strength: float | None = _option(
        None, _INPUT, "replace the sidecars' field strength", number(0.01, 30), "TESLA"
    )

    mask_method: str = _choice(("bet", "fsl-bet", "threshold"), _MAPS, "how the brain is found")
    bet_fraction: float = _option(0.5, _MAPS, "BET's threshold; smaller gives a larger mask", number(0.05, 0.95), "F")
    unwrap: str = _choice(UNWRAPPING, _MAPS, "phase unwrapping")
    echo_combination: str = _choice(
        ("fit", "average"), _MAPS, "fit phase against time, or average the echoes' local fields"
    )
    background: str = _choice(BACKGROUND, _MAPS, "background field removal")
    inversion: tuple[str, ...] = _option(
        (), _MAPS, f"one or more of {', '.join(INVERSION)} (default: {DEFAULT_INVERSION})", one_of(INVERSION), "NAME"
    )
    weights: tuple[Path, ...] = _option((), _MAPS, "trained files that replace the shipped ones", Path, "FILE")

    cosmos: bool = _option(False, _COSMOS, "treat a session's runs as head orientations", None)
    cosmos_registration: str = _choice(("ants", "flirt"), _COSMOS, "rigid registration of the orientations")
    cosmos_solver: str = _choice(("weighted", "closed-form"), _COSMOS, "how the orientations are combined")
    cosmos_reference: str | None = _option(
        None, _COSMOS, "the reference orientation, such as run-2 (default: the first)", str, "ENTITY"
    )
    coverage: float | None = _option(None, _COSMOS, "cut the scan to an axial slab this thick", number(5, 500), "MM")
    coverage_center: float | None = _option(
        None,
        _COSMOS,
        "the slab's scanner z (default: the pallidum's)",
        number(-5000, 5000),
        "MM",
        ("--coverage-centre",),
    )
    truncation_order: str = _choice(
        ("truncate-first", "background-first"), _COSMOS, "cut the slab before or after background removal"
    )

    reference: str = _option("brain", _REGIONS, "what reads zero: brain, csf, none or a region's name", str, "NAME")
    atlas: tuple[str | Path, ...] = _option(
        ("CIT168", "AAL"), _REGIONS, "CIT168, AAL, AAL3, none, or your own NIfTI in MNI space", atlas_choice, "ATLAS"
    )
    region_erosion: float = _option(0.0, _REGIONS, "shrink regions against partial volume", number(0, 20), "MM")
    min_region_coverage: float = _option(
        0.5, _REGIONS, "regions covered less than this are n/a", number(0.01, 1), "SHARE"
    )
    output_spaces: tuple[str, ...] = _option(
        (), _REGIONS, "also write maps in MNI152NLin2009cAsym[:res-2]", _space, "SPACE"
    )
    no_report: bool = _option(False, _REGIONS, "write no HTML report", None)

    group_column: str | None = _option(None, _GROUP, "the column of participants.tsv to test", str, "COLUMN")
    covariates: tuple[str, ...] = _option((), _GROUP, "columns to adjust for", str, "COLUMN")
    categorical: tuple[str, ...] = _option((), _GROUP, "columns whose numbers are codes, not amounts", str, "COLUMN")
    reference_group: str | None = _option(
        None, _GROUP, "the group that is subtracted (default: the controls)", str, "LEVEL"
    )
    exclude: tuple[str, ...] = _option(
        (), _GROUP, "subjects or scans to leave out, or a file that lists them", str, "LABEL"
    )

    random_seed: int = _option(0, _RUN, "seed of the registration", number(0, 2**32, int), "N")
    work_dir: Path | None = _option(
        None, _RUN, "keep intermediate files here (default: temporary)", Path, "DIR", ("-w",), False
    )
    nprocs: int | None = _option(
        None,
        _RUN,
        "cores in all (default: the job's)",
        number(1, 4096, int),
        "N",
        ("--n_cpus", "--n-cpus", "--nthreads"),
        False,
    )
    omp_nthreads: int | None = _option(None, _RUN, "cores for one step", number(1, 4096, int), "N", (), False)
    mem: int | None = _option(
        None, _RUN, "memory in all (default: the job's)", _megabytes, "MB", ("--mem_mb", "--mem-mb"), False
    )
    device: str = _option(
        "auto", _RUN, "where networks run: auto, cpu, cuda, cuda:N or mps", device, "DEVICE", (), False
    )
    use_plugin: Path | None = _option(
        None, _RUN, "YAML that names a Nipype plugin and its plugin_args", Path, "FILE", (), False
    )
    stage: str = _option(
        "all",
        _RUN,
        "stop before or after inference: prepare, infer or all",
        one_of(("prepare", "infer", "all")),
        "STAGE",
        (),
        False,
    )
    dry_run: bool = _option(False, _RUN, "check the input, print the table of scans, and stop", None, in_recipe=False)

    def __post_init__(self) -> None:
        if self.phase_range and (len(self.phase_range) != 2 or self.phase_range[0] >= self.phase_range[1]):
            raise UsageError("--phase-range takes two values, the lower first.")
        if "none" in self.atlas and len(self.atlas) > 1:
            raise UsageError("--atlas none cannot be combined with an atlas.")
        if self.coverage_center is not None and self.coverage is None:
            raise UsageError("--coverage-center needs --coverage.")
        if self.stage != "all" and self.work_dir is None:
            raise UsageError("--stage needs -w, a work folder that the later stages can reach.")

    def analysis(self) -> dict[str, Any]:
        """The options that decide one scan's outputs."""
        return {
            name: getattr(self, name)
            for name, option in OPTIONS.items()
            if option.in_recipe and option.section not in (_SCANS, _GROUP) and not name.startswith("cosmos")
        }

    @property
    def atlases(self) -> tuple[str | Path, ...]:
        return tuple(atlas for atlas in self.atlas if atlas != "none")

    @property
    def template_spaces(self) -> tuple[str, ...]:
        return tuple(space for space in self.output_spaces if space != "native")


OPTIONS: dict[str, Option] = {entry.name: entry.metadata["option"] for entry in fields(Settings)}


def takes_many(name: str) -> bool:
    return isinstance(getattr(Settings, name), tuple)


def converted(name: str, given: Any, origin: str, folder: Path) -> Any:
    """A flag's or a recipe's value, checked, with paths taken from `folder`."""
    convert = OPTIONS[name].convert
    if convert is None:
        if not isinstance(given, bool):
            raise UsageError(f"{origin} is {given!r}: write true or false.")
        return given
    values = []
    for item in given if isinstance(given, list) and takes_many(name) else [given]:
        try:
            if type(item) not in (str, int, float):
                raise ValueError("give one word or number")
            value = convert(str(item).strip())
        except ValueError as error:
            raise UsageError(f"{origin} is {item!r}: {error}.") from error
        if name == "exclude" and (folder / value).is_file():
            value = str((folder / value).absolute())
        values.append((folder / value.expanduser()).absolute() if isinstance(value, Path) else value)
    if not takes_many(name):
        return values[0]
    return tuple(values if name in ("echo_times", "phase_range") else dict.fromkeys(values))


def read_recipe(path: Path) -> dict[str, Any]:
    values = {key.replace("-", "_"): value for key, value in read_toml(path, UsageError).items()}
    if not values:
        raise UsageError(f"{path} sets no option: fill it in, or drop --config-file.")
    if values.pop("recipe_version", RECIPE_VERSION) != RECIPE_VERSION:
        raise UsageError(f"{path} has a recipe_version other than {RECIPE_VERSION}: upgrade qsmprep to use it.")
    for key in set(values) - set(OPTIONS):
        guess = difflib.get_close_matches(key, OPTIONS, 1)
        raise UsageError(
            f"{path} has the unknown key {key!r}: {f'did you mean {guess[0]}?' if guess else 'see qsmprep --help.'}"
        )
    return {key: converted(key, value, f"{key} in {path}", path.parent) for key, value in values.items()}


def recipe_text(settings: Settings) -> str:
    """Defaults are spelt out too, so that the recipe means the same under a later release."""
    import tomli_w

    from qsmprep import __version__

    def plain(value: Any) -> Any:
        return (
            [plain(item) for item in value]
            if isinstance(value, tuple)
            else str(value)
            if isinstance(value, Path)
            else value
        )

    values = {name: getattr(settings, name) for name, option in OPTIONS.items() if option.in_recipe}
    recipe = {name: plain(value) for name, value in values.items() if value not in (None, ())}
    return f"# Written by qsmprep {__version__}\n" + tomli_w.dumps({"recipe_version": RECIPE_VERSION, **recipe})
