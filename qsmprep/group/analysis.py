"""The group level: the values of those who are in, and the tests."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from qsmprep.anatomy.region_names import check_known, chosen_regions
from qsmprep.dataset.reading.participants import Participants, Variable
from qsmprep.dataset.tables import column_key
from qsmprep.errors import DataError, UsageError
from qsmprep.group.collection import Key, ScanResults
from qsmprep.group.columns import Columns
from qsmprep.group.confounds import confound_warnings
from qsmprep.group.design import Design
from qsmprep.group.findings import Comparison, Findings, Measured
from qsmprep.group.gathering import gather, processed_subjects
from qsmprep.group.measures import both_sides, pairs_of, region_matrix, regions_of
from qsmprep.group.norms import AGE
from qsmprep.group.permutation import Progress
from qsmprep.group.pooling import shared_tables
from qsmprep.group.processing import processing_warnings
from qsmprep.group.quality import quality_rows
from qsmprep.group.question import MINUS_WHITE, Measure, Question
from qsmprep.group.recovery import Recovery, recovery_of
from qsmprep.group.references import change_reference
from qsmprep.group.sensitivity import with_other_references
from qsmprep.group.statistics import compare_regions
from qsmprep.group.transforms import Computed, column_behind, computed
from qsmprep.physics.grid import Array

_MOST_CODES = 5
_NOT_MEASURED = "no table of the atlases and methods that are compared"


def _only(variable: Variable, kept: list[int]) -> Variable:
    return replace(variable, values=[variable.values[index] for index in kept])


def _as_groups_if_two(variable: Variable) -> Variable:
    if variable.categorical or len(set(variable.values)) > 2:
        return variable
    return Variable(variable.name, [f"{value:g}" for value in variable.values], True)


def _leave_out_gaps(participants: Participants, findings: Findings) -> None:
    question, scans = findings.question, findings.scans
    columns = Columns(participants, scans, question.categorical)
    for variable in (columns.variable(column_behind(name, question.transforms)) for name in question.columns):
        gaps = (scan for scan, value in zip(scans, variable.values, strict=True) if value is None)
        findings.leave_out({scan.name: f"{variable.name} is n/a" for scan in gaps})
    if not findings.scans:
        raise DataError(f"{participants.path} has no subject with values in every column asked for: fill them in.")


def _variables(columns: Columns, kept: list[int], method: str | None, findings: Findings) -> list[Variable]:
    """The predictor and the covariates of some of the scans."""
    question, names = findings.question, [findings.scans[index].name for index in kept]
    variables = []
    for name in question.columns:
        variable = _only(columns.variable(column_behind(name, question.transforms), method), kept)
        if None in variable.values:
            raise DataError(
                f"The {method} map of {names[variable.values.index(None)]} has no {variable.name}: "
                "run the participant level again, or --exclude it."
            )
        variables.append(computed(name, variable, question.transforms, names))
    return [*map(_as_groups_if_two, variables[:1]), *variables[1:]]


def _code_warnings(variables: list[Variable], columns: Columns) -> Iterator[str]:
    for name, distinct in (
        (v.name, set(v.values)) for v in variables if not (v.categorical or isinstance(v, Computed))
    ):
        if name in columns and 2 < len(distinct) <= _MOST_CODES and distinct <= set(range(10)):
            yield f"{name} was treated as an amount; if its numbers are codes, use --categorical {name}."


def _design(measured: Measured, findings: Findings) -> Design | None:
    """None where there is nothing to test. `--norms` needs no test, so one patient is enough for it."""
    question = findings.question
    if not question.columns:
        return None
    predictor, *covariates = measured.variables
    names = {column_key(asked): v.name for asked, v in zip(question.columns, measured.variables, strict=True)}
    interactions = [[names[column_key(asked)] for asked in term] for term in question.interactions]
    people = [scan.subject for scan in measured.scans]
    try:
        design = Design.of(people, predictor, covariates, question.reference, interactions)
    except DataError as error:
        if not question.norms:
            raise
        findings.warnings.append(f"Only the norms are given, and no groups are compared. {error}")
        return None
    if design.levels and design.changing and not design.paired:
        findings.warnings.append(
            f"{design.changing} of {len(set(people))} people change {predictor.name} between scans. Each scan counts "
            "in the group that it has, and groups are compared between people; if that is a typing error, correct it."
        )
    findings.warnings += [
        f"Only one person has {predictor.name} {level!r}, so that level is not tested."
        for level in design.levels
        if design.people_in(level) < 2
    ]
    return design


def _values(
    scans: list[ScanResults], key: Key, listed: dict[int, str], chosen: dict[int, str], measure: Measure
) -> tuple[dict[int, tuple[str, list[int]]], Array]:
    """The name and the atlas's indices of each region that is tested, and the values."""
    values = region_matrix(scans, key, chosen, measure.column)
    if measure.column != "mean" and np.isnan(region_matrix(scans, key, listed, measure.column)).all():
        lack = "medians: run the participant level again" if measure.is_susceptibility else None
        raise DataError(
            f"{scans[0].outputs.stats(*key)} has no {lack or 'R2*, which takes several echoes: leave out --r2star'}."
        )
    if not measure.both_sides:
        return {index: (name, [index]) for index, name in chosen.items()}, values
    if not (pairs := {index: pair for index, pair in pairs_of(listed).items() if set(pair[1]) <= set(chosen)}):
        raise UsageError(f"--regions has only single sides in {key[0]}: name both, or leave out --both-sides.")
    members = [[list(chosen).index(index) for index in own] for _, own in pairs.values()]
    return pairs, both_sides(values, region_matrix(scans, key, chosen, "voxels"), members)


def _measure(key: Key, listed: dict[int, str], columns: Columns | None, findings: Findings) -> Iterator[Measured]:
    question, design = findings.question, None
    if not (chosen := chosen_regions(listed, question.regions)):
        return
    kept = [index for index, scan in enumerate(findings.scans) if key in scan.tables]
    scans = [findings.scans[index] for index in kept]
    variables = _variables(columns, kept, key[1], findings) if columns else []
    recovery = recovery_of(scans, key, findings.warnings)
    for measure in question.measures:
        members, values = _values(scans, key, listed, chosen, measure)
        regions = {index: name for index, (name, _) in members.items()}
        measured = Measured(*key, measure, scans, variables, regions, values)
        if not (design := design or _design(measured, findings)):
            yield measured
            continue
        known = recovery if measure.column == "mean" else Recovery()
        results = [
            row | known.beside(row, members[row["index"]][1]) for row in compare_regions(design, regions, values)
        ]
        yield with_other_references(Comparison(**vars(measured), design=design, results=results, recovery=known))


def _measure_all(columns: Columns | None, findings: Findings) -> None:
    keys = shared_tables(findings.scans, findings.question, findings.warnings)
    if findings.question.measures[0].column == MINUS_WHITE:
        keys = [
            key for key in keys if any(MINUS_WHITE in s.tables[key].columns for s in findings.scans if key in s.tables)
        ]
        if not keys:
            raise UsageError("--statistic minus-white needs the cortex's own labels: use --atlas aparc or AALcortex.")
    listed = {key: regions_of([s for s in findings.scans if key in s.tables], key, findings.warnings) for key in keys}
    check_known(findings.question.regions, list(listed.values()))
    findings.measured = [own for key in keys for own in _measure(key, listed[key], columns, findings)]


def _test(participants: Participants, findings: Findings) -> None:
    question = findings.question
    _leave_out_gaps(participants, findings)
    _measure_all(Columns(participants, findings.scans, question.categorical), findings)
    measured = {scan.name for own in findings.measured for scan in own.scans}
    findings.leave_out({scan.name: _NOT_MEASURED for scan in findings.scans if scan.name not in measured})
    columns = Columns(participants, findings.scans, question.categorical)
    method = findings.method or ""
    findings.variables = _variables(columns, list(range(len(findings.scans))), method, findings)
    if question.norms and AGE in columns:
        # An ambiguous age is refused, where the descriptives would only pass it over.
        columns.variable(AGE)
    findings.described = columns.described(findings.warnings)
    findings.warnings += _code_warnings(findings.variables, columns)
    variables = dict(zip(map(column_key, question.columns), findings.variables, strict=True))
    site = variables[column_key(question.site)] if question.site else None
    findings.warnings += confound_warnings(findings.scans, method, findings.variables[0], site)
    adjusted = [variable.name for variable in findings.variables]
    others = sorted({own.method for own in findings.measured} - {method})
    findings.warnings += processing_warnings(findings.scans, method, findings.variables[0], adjusted, others)


def analyse(bids_dir: Path, out_dir: Path, question: Question, counted: Progress) -> Findings:
    """Without a question to test, results that cannot be pooled can still be reviewed."""
    findings, needs_people = Findings(question), question.columns or question.where
    participants = Participants(bids_dir, processed_subjects(out_dir)) if needs_people else None
    gather(bids_dir, out_dir, participants, findings, counted)
    if question.zero and findings.scans:
        findings.leave_out(change_reference(findings.scans, question.zero))
    if participants and question.columns:
        _test(participants, findings)
    elif findings.scans:
        try:
            _measure_all(None, findings)
        except DataError as error:
            findings.warnings.append(f"There are no regional tables. {error}")
    findings.quality = quality_rows(findings.scans if question.columns else findings.everyone, findings.method)
    return findings
