"""The group level, as the user sees it."""

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from qsmprep.cli.stored_options import check_stored_options
from qsmprep.cli.terminal import aligned, counted, log, logged_run
from qsmprep.compute.threads import use_threads
from qsmprep.dataset.derivatives import check_writable_place
from qsmprep.dataset.reading.atlas_files import atlas_name
from qsmprep.dataset.reading.discovery import check_dataset
from qsmprep.dataset.reading.filters import read_filters
from qsmprep.dataset.tables import column_key
from qsmprep.dataset.text import read_json
from qsmprep.errors import DataError, UsageError
from qsmprep.group.analysis import analyse
from qsmprep.group.cache import forget_removed_subjects
from qsmprep.group.findings import Comparison
from qsmprep.group.formula import Formula, parse_formula
from qsmprep.group.gathering import OUTSIDE, processed_subjects
from qsmprep.group.mean_maps import write_maps
from qsmprep.group.outputs import GroupOutputs
from qsmprep.group.question import Measure, Question
from qsmprep.group.subgroup import parse_subgroup
from qsmprep.group.summary import Summary, summarise
from qsmprep.group.tables import write_tables
from qsmprep.group.transforms import column_behind
from qsmprep.group.voxelwise import VoxelComparison, VoxelOptions, check_mappable, compare_voxels
from qsmprep.group.wording import some_of
from qsmprep.methods import SOURCE_KINDS
from qsmprep.reports.paper.methods import methods_of, write_methods
from qsmprep.settings import Settings
from qsmprep.settings.declaration import Use

_SHOWN = ("name", "contrast", "difference", "df", "p", "q")
_MOST_SHOWN, _FEW_SCANS = 8, 20


def _columns(settings: Settings, formula: Formula) -> tuple[str, ...]:
    """The tested one first, and none without a question."""
    if not settings.asks_about_groups:
        return ()
    tested, adjusted = (
        formula.tested(settings.group_column),
        list(filter(None, (*settings.covariates, settings.site_column))),
    )
    if column_key(column_behind(tested, formula.transforms)) in map(column_key, adjusted):
        raise UsageError(f"{tested} is both tested and adjusted for: name it once.")
    return tuple({column_key(name): name for name in (tested, *formula.columns, *adjusted)}.values())


def _question(settings: Settings) -> Question:
    formula = parse_formula(settings.formula) if settings.formula else Formula((), (), ())
    columns, site = _columns(settings, formula), settings.site_column
    further = ("cosmos",) * settings.cosmos + SOURCE_KINDS * settings.separate_sources
    atlases = tuple(map(atlas_name, settings.atlases)) if settings.was_given("atlas") else ()
    if "atlas" in settings.flags and not atlases:
        raise UsageError("The group level compares the regions of an atlas: leave out --atlas none.")
    return Question(
        columns,
        formula.interactions,
        tuple(filter(None, (*settings.categorical, *formula.categorical, site))),
        site,
        settings.reference_group,
        tuple(
            Measure(column, together)
            for column in (settings.statistic.replace("-", "_"), "r2star")[: 1 + settings.r2star]
            for together in (False, True)[: 1 + settings.both_sides]
        ),
        settings.exclude,
        settings.participant_label,
        settings.session_label,
        settings.inversion and settings.inversion + further,
        atlases,
        further + atlases * ("atlas" in settings.flags),
        settings.reference if settings.was_given("reference") else None,
        read_filters(settings.bids_filter_file)["megre"],
        settings.pool_outdated,
        formula.transforms,
        settings.regions,
        None if settings.where is None else parse_subgroup(settings.where),
        settings.norms and bool(columns),
    )


def _show(comparison: Comparison) -> None:
    design = comparison.design
    tested = sorted((row for row in comparison.results if "p" in row), key=lambda row: row["p"])
    log.info(
        "%s: %d scans of %d people, the smallest p first", comparison.title, len(design.people), len(set(design.people))
    )
    log.info(
        "Model: %s; %s; %s degrees of freedom", design.model_formula, design.description, comparison.degrees_of_freedom
    )
    log.info(aligned([_SHOWN, *([row[key] for key in _SHOWN] for row in tested[:_MOST_SHOWN])]))


def _earlier_predictors(folder: Path) -> Iterator[str]:
    for path in folder.glob("seg-*_comparison.json"):
        try:
            yield str(read_json(path).get("Predictor"))
        except DataError:
            continue


def _voxel_tests(folder: Path, summary: Summary, settings: Settings) -> list[VoxelComparison]:
    options = VoxelOptions(
        settings.smoothing, settings.permutations, settings.random_seed, settings.mem, settings.nprocs
    )
    voxels = compare_voxels(folder, summary.findings, options, counted)
    for own in voxels:
        log.info("%s, %s: %d cluster(s) with corrected p < 0.05", own.contrast, own.method, len(own.clusters))
    return voxels


def _write_answer(bids_dir: Path, outputs: GroupOutputs, summary: Summary, settings: Settings) -> None:
    findings = summary.findings
    if earlier := set(_earlier_predictors(outputs.folder)) - {findings.variables[0].name}:
        log.info("Replacing the results for %s; --analysis-label keeps questions apart.", ", ".join(sorted(earlier)))
    with outputs.staged(settings.work_dir, log.warning) as staged:
        means = {} if settings.no_mean_maps else write_maps(staged.folder, findings, _counted_if_many)
        voxels = _voxel_tests(staged.folder, summary, settings) if settings.voxelwise else []
        findings.warnings = list(dict.fromkeys(findings.warnings))
        write_tables(staged.folder, summary)
        write_methods(staged.folder, methods := methods_of(summary, voxels, bids_dir))
        if not settings.no_report:
            from qsmprep.reports.group import write_group_report
            from qsmprep.reports.paper.figures import write_figures

            figures = write_figures(staged.folder, summary, means, voxels)
            write_group_report(staged.report, outputs, summary, voxels, figures, methods)


def _write(bids_dir: Path, out_dir: Path, summary: Summary, settings: Settings) -> list[Path]:
    """Returns what to open."""
    outputs = GroupOutputs(out_dir, settings.analysis_label, settings.asks_about_groups)
    forget_removed_subjects(out_dir)
    if outputs.has_question:
        _write_answer(bids_dir, outputs, summary, settings)
    else:
        with outputs.staged(settings.work_dir, log.warning) as staged:
            write_tables(staged.folder, summary, outputs.prefix)
    if settings.no_report:
        return [outputs.folder]
    from qsmprep.reports.review import write_review

    review = write_review(out_dir, summary.findings, _counted_if_many)
    return [outputs.report, review] if outputs.has_question else [review, outputs.folder]


def _counted_if_many(steps: range, what: str) -> Iterable[int]:
    return counted(steps, what) if len(steps) > _FEW_SCANS else steps


def _show_findings(summary: Summary) -> None:
    findings = summary.findings
    for name, reason in findings.left_out.items():
        if reason != OUTSIDE:
            log.warning("Left out %s: %s.", name, reason)
    if outside := [name for name, reason in findings.left_out.items() if reason == OUTSIDE]:
        log.warning("Left out %s: %s.", some_of(outside, _MOST_SHOWN), OUTSIDE)
    for comparison in findings.comparisons:
        _show(comparison)
    for check in summary.references:
        log.info("%s", check.sentence)
    if not findings.question.columns:
        log.info(
            "%d scans are reviewed, and nothing is tested: --group-column asks a question.", len(findings.everyone)
        )


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Thousands of scans' records are millions of objects, which Python would go through again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def run_group(bids_dir: Path, out_dir: Path, settings: Settings) -> int:
    question = _question(settings)
    if not (question.columns or processed_subjects(out_dir)):
        raise UsageError(
            f"{out_dir} has no scans to review: run the participant level first, and give --group-column to test."
        )
    check_dataset(bids_dir, not settings.skip_bids_validation)
    check_writable_place(out_dir, bids_dir, "output folder")
    if settings.work_dir:
        check_writable_place(settings.work_dir, bids_dir, "work folder")
    use_threads(min(filter(None, (settings.nprocs, settings.omp_nthreads)), default=1))
    with _without_garbage_collection(), logged_run(None, settings):
        findings = analyse(bids_dir, out_dir, question, _counted_if_many)
    findings.warnings += check_stored_options(settings, findings)
    if settings.voxelwise and question.columns:
        check_mappable(findings)
    summary = summarise(findings)
    with logged_run(None if settings.dry_run else out_dir, settings, Use.GROUP):
        _show_findings(summary)
        results = [] if settings.dry_run else _write(bids_dir, out_dir, summary, settings)
        for warning in dict.fromkeys(findings.warnings):
            log.warning("Warning: %s", warning)
        if results:
            log.info("Results: %s", " and ".join(map(str, results)))
    return 0
