"""The group level: who is in, the tests, and the files."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qsmprep.anatomy.datafiles import TEMPLATE_SPACE, template_grid
from qsmprep.dataset.atomic import write_json
from qsmprep.dataset.derivatives import FORMAT_VERSION
from qsmprep.dataset.images import plain_image, save_image
from qsmprep.dataset.names import entities_of, label, natural_order
from qsmprep.dataset.participants import Participants, Variable
from qsmprep.dataset.tables import column_key, write_table
from qsmprep.errors import DataError, NothingMatchedError
from qsmprep.group.collection import Key, ScanResults, exclusions, shared_tables, subject_results
from qsmprep.group.maps import RESOLUTION_MM, can_be_mapped, mean_and_sd
from qsmprep.group.quality import quality_rows
from qsmprep.group.statistics import COLUMNS, Design, Result, compare_regions
from qsmprep.physics.grid import Array

_MOST_CODES = 5


@dataclass(frozen=True)
class Question:
    column: str
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    reference: str | None = None
    exclude: tuple[str, ...] = ()
    subjects: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()


@dataclass(frozen=True)
class Comparison:
    """One atlas and method. `values` has a row for each of `scans` and a column for each region."""

    atlas: str
    method: str
    scans: list[ScanResults]
    predictor: Variable
    design: Design
    regions: dict[int, str]
    values: Array
    results: list[Result]


@dataclass
class Findings:
    """`left_out` says why for each subject or scan; `variables` are the predictor, then the covariates."""

    scans: list[ScanResults] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    quality: list[dict[str, Any]] = field(default_factory=list)


def _only(variable: Variable, kept: list[int]) -> Variable:
    return replace(variable, values=[variable.values[index] for index in kept])


def _gather(
    out_dir: Path, participants: Participants, processed: list[str], question: Question, findings: Findings
) -> None:
    everyone = sorted({*processed, *participants.rows}, key=natural_order)
    if unknown := set(question.subjects) - set(everyone):
        raise NothingMatchedError(f"There is no sub-{', sub-'.join(sorted(unknown))}: check --participant-label.")
    excluded = exclusions(question.exclude, everyone)
    for subject in question.subjects or everyone:
        if {"sub": subject} in excluded:
            findings.left_out[f"sub-{subject}"] = "excluded"
            continue
        scans, absent = subject_results(out_dir, subject)
        findings.left_out.update(
            absent or ({} if scans else {f"sub-{subject}": "missing (no participant-level results)"})
        )
        for scan in scans:
            if any(entities.items() <= entities_of(scan.name).items() for entities in excluded):
                findings.left_out[scan.name] = "excluded"
            elif subject not in participants.rows:
                findings.left_out[scan.name] = "not in participants.tsv"
            elif not question.sessions or scan.session in question.sessions:
                findings.scans.append(scan)
    if not findings.scans:
        reasons = "; ".join(f"{name}: {why}" for name, why in list(findings.left_out.items())[:3])
        raise DataError(
            f"{out_dir} has no regional values to compare ({reasons}): run the participant level with an atlas first."
        )


def _as_groups_if_two(variable: Variable) -> Variable:
    if variable.categorical or len(set(variable.values)) > 2:
        return variable
    return Variable(variable.name, [f"{value:g}" for value in variable.values], True)


def _describe_people(participants: Participants, question: Question, findings: Findings) -> None:
    rows = [participants.row(scan.subject, scan.session) for scan in findings.scans]
    variables = [
        participants.variable(name, rows, question.categorical) for name in (question.column, *question.covariates)
    ]
    for variable in variables:
        gaps = (scan for scan, value in zip(findings.scans, variable.values, strict=True) if value is None)
        findings.left_out.update({scan.name: f"{variable.name} is n/a" for scan in gaps})
    kept = [index for index, scan in enumerate(findings.scans) if scan.name not in findings.left_out]
    if not kept:
        raise DataError(f"{participants.path} has no subject with values in every column asked for: fill them in.")
    findings.scans = [findings.scans[index] for index in kept]
    predictor, *covariates = (_only(variable, kept) for variable in variables)
    findings.variables = [_as_groups_if_two(predictor), *covariates]
    for variable in findings.variables:
        distinct = set(variable.values)
        if not variable.categorical and 2 < len(distinct) <= _MOST_CODES and distinct <= set(range(10)):
            findings.warnings.append(
                f"{variable.name} was treated as an amount; if its numbers are codes, "
                f"use --categorical {variable.name}."
            )


def _compare(key: Key, findings: Findings, reference: str | None) -> Comparison:
    kept = [index for index, scan in enumerate(findings.scans) if key in scan.tables]
    scans = [findings.scans[index] for index in kept]
    predictor, *covariates = (_only(variable, kept) for variable in findings.variables)
    regions = {row["index"]: row["name"] for row in scans[0].tables[key]}
    for scan in scans:
        if {row["index"]: row["name"] for row in scan.tables[key]} != regions:
            raise DataError(
                f"{scan.outputs.stats(*key)} has other regions than {scans[0].name}'s: run both with the same atlas."
            )
    means = [{row["index"]: row["mean"] for row in scan.tables[key]} for scan in scans]
    values = np.array([[own[index] for index in regions] for own in means], float)
    design = Design.of([scan.subject for scan in scans], predictor, covariates, reference)
    return Comparison(*key, scans, predictor, design, regions, values, compare_regions(design, regions, values))


def analyse(bids_dir: Path, out_dir: Path, question: Question) -> Findings:
    processed = [path.name[4:] for path in out_dir.glob("sub-*") if path.is_dir()]
    participants, findings = Participants(bids_dir, processed), Findings()
    _gather(out_dir, participants, processed, question, findings)
    _describe_people(participants, question, findings)
    keys = shared_tables(findings.scans, [label(method) for method in question.methods], findings.warnings)
    findings.comparisons = [_compare(key, findings, question.reference) for key in keys]
    findings.quality = quality_rows(findings.scans, keys[0][1])
    findings.warnings = list(dict.fromkeys(findings.warnings))
    return findings


def write_tables(folder: Path, findings: Findings) -> None:
    tidy = []
    for number, scan in enumerate(findings.scans):
        who = {
            "participant_id": f"sub-{scan.subject}",
            "session_id": scan.session and f"ses-{scan.session}",
            "scan": scan.name,
        }
        for (atlas, method), rows in scan.tables.items():
            fixed = {**who, "atlas": atlas, "method": method}
            about = {
                v.name + "_" * (column_key(v.name) in {*fixed, *rows[0]}): v.values[number] for v in findings.variables
            }
            if any((atlas, method) == (c.atlas, c.method) for c in findings.comparisons):
                tidy += [
                    {**fixed, **about, **row, "voxels": None if row.get("voxels") is None else int(row["voxels"])}
                    for row in rows
                ]
    write_table(folder / "regional_values.tsv", tidy)
    write_table(
        folder / "quality.tsv", ({**row, "outlier": ",".join(row["outlier"]) or None} for row in findings.quality)
    )
    for comparison in findings.comparisons:
        design, path = (comparison.design, folder / f"seg-{comparison.atlas}_desc-{comparison.method}_comparison.tsv")
        write_table(path, comparison.results, COLUMNS + ("f", "p_omnibus", "q_omnibus") * (len(design.contrasts) > 1))
        sidecar = {
            "QsmprepFormatVersion": FORMAT_VERSION,
            "Units": "ppm",
            "Test": design.description,
            "Predictor": comparison.predictor.name,
            "Covariates": [variable.name for variable in findings.variables[1:]],
            "Reference": comparison.scans[0].sidecars[comparison.method].get("Reference"),
            "Scans": [scan.name for scan in comparison.scans],
            "LeftOut": findings.left_out,
            "Warnings": findings.warnings,
        }
        write_json(path.with_suffix(".json"), sidecar)


def write_maps(folder: Path, findings: Findings) -> dict[tuple[str, str], tuple[Array, Array]]:
    """Mean and SD by method and group; a continuous predictor has the one group `all`."""
    maps, (_, affine) = {}, template_grid(RESOLUTION_MM)
    for comparison in {c.method: c for c in findings.comparisons}.values():
        method, levels = comparison.method, comparison.design.levels
        if unmapped := [scan.name for scan in comparison.scans if not can_be_mapped(scan, method)]:
            findings.warnings.append(
                f"There are no {method} group maps, because {unmapped[0]} lacks its map or transform."
            )
            continue
        names = [label(level) for level in levels]
        for number, level in enumerate(levels or ["all"]):
            name = (
                label(level)
                if not levels or (all(names) and len(set(names)) == len(names))
                else f"{label(level)}{number + 1}"
            )
            members = [
                s
                for s, value in zip(comparison.scans, comparison.predictor.values, strict=True)
                if not levels or value == level
            ]
            maps[method, level] = mean_and_sd(members, method)
            for statistic, volume in zip(("mean", "sd"), maps[method, level], strict=True):
                path = folder / f"group-{name}_space-{TEMPLATE_SPACE}_stat-{statistic}_desc-{method}_Chimap.nii.gz"
                save_image(path, plain_image(volume, affine, "mni"))
    return maps
