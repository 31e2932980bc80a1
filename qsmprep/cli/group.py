"""The group level, as the user sees it."""

from pathlib import Path

from qsmprep.cli.terminal import aligned, log, logged_run
from qsmprep.dataset.derivatives import check_writable_place
from qsmprep.dataset.discovery import check_dataset
from qsmprep.errors import UsageError
from qsmprep.group.analysis import Question, analyse, write_maps, write_tables
from qsmprep.settings import Settings

_SHOWN = ("name", "contrast", "difference", "p", "q")
_MOST_SHOWN = 8


def run_group(bids_dir: Path, out_dir: Path, settings: Settings) -> int:
    if not settings.group_column:
        raise UsageError("The group level needs --group-column, the column of participants.tsv to test.")
    check_dataset(bids_dir, not settings.skip_bids_validation)
    check_writable_place(out_dir, bids_dir, "output folder")
    question = Question(
        settings.group_column,
        settings.covariates,
        settings.categorical,
        settings.reference_group,
        settings.exclude,
        settings.participant_label,
        settings.session_label,
        settings.inversion + ("cosmos",) * (settings.cosmos and bool(settings.inversion)),
    )
    findings = analyse(bids_dir, out_dir, question)
    with logged_run(None if settings.dry_run else out_dir, settings):
        for name, reason in findings.left_out.items():
            log.warning("Left out %s: %s.", name, reason)
        for comparison in findings.comparisons:
            tested = sorted((row for row in comparison.results if "p" in row), key=lambda row: row["p"])
            log.info(
                "%s, %s: %d scans, the smallest p first", comparison.atlas, comparison.method, len(comparison.scans)
            )
            log.info(aligned([_SHOWN, *([row[key] for key in _SHOWN] for row in tested[:_MOST_SHOWN])]))
        result = None
        if not settings.dry_run:
            result = out_dir / "group"
            maps = write_maps(result, findings)
            write_tables(result, findings)
            if not settings.no_report:
                from qsmprep.reports.group import write_group_report

                result = write_group_report(out_dir, findings, maps)
        for warning in findings.warnings:
            log.warning("Warning: %s", warning)
        if result:
            log.info("Results: %s", result)
    return 0
