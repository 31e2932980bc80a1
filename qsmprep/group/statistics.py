"""Tests of one predictor on each region's values. A person counts once, however often they were scanned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.multitest import fdrcorrection

from qsmprep.dataset.participants import Variable
from qsmprep.errors import DataError, UsageError
from qsmprep.physics.grid import Array

COLUMNS = (
    "name",
    "difference",
    "ci_low",
    "ci_high",
    "t",
    "p",
    "q",
    "effect_size",
    "df",
    "n",
    "n_reference",
    "contrast",
    "index",
)
_CONTROL_WORDS = (
    "control",
    "controls",
    "ctrl",
    "con",
    "hc",
    "nc",
    "cn",
    "healthy",
    "normal",
    "placebo",
    "sham",
    "baseline",
    "pre",
)
Result = dict[str, Any]


def ordered_levels(variable: Variable, reference: str | None = None) -> list[str]:
    """The reference first: as asked, else whatever is named like controls, else the first in the alphabet."""
    levels = sorted({str(value) for value in variable.values if value is not None}, key=str.casefold)
    if reference is not None and reference.casefold() not in map(str.casefold, levels):
        raise UsageError(
            f"{variable.name} has no level {reference!r}: choose --reference-group from {', '.join(levels)}."
        )
    wanted = (reference.casefold(),) if reference else _CONTROL_WORDS
    return sorted(
        levels,
        key=lambda level: level.casefold() not in wanted and not (reference is None and "control" in level.casefold()),
    )


def _columns(variable: Variable, levels: list[str]) -> Array:
    if variable.categorical:
        return np.array([[value == level for level in levels[1:]] for value in variable.values], float)
    return np.array(variable.values, float)[:, None]


@dataclass(frozen=True)
class Design:
    """The first `len(contrasts)` columns of `matrix` are the predictor's. It has a row for each scan."""

    people: Array
    matrix: Array
    contrasts: list[str]
    levels: list[str]
    within_person: bool

    @classmethod
    def of(cls, people: list[str], predictor: Variable, covariates: list[Variable], reference: str | None) -> "Design":
        if len(set(predictor.values)) < 2:
            raise DataError(
                f"Every subject has the same {predictor.name}, so there is nothing to compare: check participants.tsv."
            )
        levels = ordered_levels(predictor, reference) if predictor.categorical else []
        contrasts = [f"{level} - {levels[0]}" for level in levels[1:]] or [f"per unit of {predictor.name}"]
        matrix = np.hstack([_columns(predictor, levels), *(_columns(v, ordered_levels(v)) for v in covariates)])
        # An age that creeps up between visits is still a comparison between people.
        within = predictor.categorical and len(set(zip(people, predictor.values, strict=True))) > len(set(people))
        design = cls(np.array(people), matrix, contrasts, levels, within)
        if design.compare(np.random.default_rng(0).normal(size=len(people)))[0].get("p") is None:
            sizes = "".join(f", {predictor.values.count(level)} {level!r}" for level in levels[:8])
            raise DataError(
                f"The effect of {predictor.name} cannot be estimated from {len(set(people))} people{sizes}: "
                "there are too few in a group, or a covariate repeats it."
            )
        return design

    @property
    def is_welch(self) -> bool:
        return len(self.levels) == 2 and self.matrix.shape[1] == 1 and not self.within_person

    @property
    def description(self) -> str:
        if self.within_person:
            return "a linear model with a term for each person, which for two conditions is the paired t-test"
        return "Welch's t-test" if self.is_welch else "a linear model (ordinary least squares)"

    def _per_person(self, values: Array) -> tuple[Array, Array, Array]:
        """Outcome, design and person, with repeats of one person in one condition averaged."""
        table = pd.DataFrame(np.column_stack([values, self.matrix]))[np.isfinite(values)]
        keys = [self.people[np.isfinite(values)]]
        if self.within_person:
            keys += [table[column].to_numpy() for column in range(1, 1 + len(self.contrasts))]
        means = table.groupby(keys).mean()
        return means[0].to_numpy(), means.to_numpy()[:, 1:], means.index.get_level_values(0).to_numpy()

    def compare(self, values: Array) -> list[Result]:
        """A row for each contrast; its statistics are absent where too few people have a value."""
        outcome, matrix, people = self._per_person(values)
        count = len(self.contrasts)
        rows: list[Result] = [{"contrast": contrast, "n": len(outcome)} for contrast in self.contrasts]
        if self.levels:
            sizes = matrix[:, :count].sum(axis=0).round().astype(int)
            in_reference = len(outcome) - int(sizes.sum())
            for row, size in zip(rows, sizes, strict=True):
                row.update(n=int(size), n_reference=in_reference)
            if min(in_reference, *sizes) < 2:
                return rows
        if len(outcome) < 3 or np.ptp(outcome) == 0:
            return rows
        if self.is_welch:
            return [{**rows[0], **_welch(outcome[matrix[:, 0] == 1], outcome[matrix[:, 0] == 0])}]
        baseline = (people[:, None] == np.unique(people)) if self.within_person else np.ones((len(outcome), 1))
        fits = _linear_model(outcome, matrix[:, :count], np.hstack([baseline, matrix[:, count:]]), bool(self.levels))
        return [{**row, **fit} for row, fit in zip(rows, fits, strict=True)]


def _welch(group: Array, reference: Array) -> Result:
    test, freedom = stats.ttest_ind(group, reference, equal_var=False), len(group) + len(reference) - 2
    difference, (low, high) = group.mean() - reference.mean(), test.confidence_interval()
    pooled = np.sqrt((len(group) * group.var() + len(reference) * reference.var()) / freedom)
    if pooled == 0:
        return {}
    return {
        "difference": difference,
        "ci_low": low,
        "ci_high": high,
        "t": test.statistic,
        "p": test.pvalue,
        "df": test.df,
        "effect_size": difference / pooled,
    }


def _linear_model(outcome: Array, tested: Array, nuisance: Array, categorical: bool) -> list[Result]:
    count = tested.shape[1]
    # An orthonormal basis drops covariates that repeat one another, or that the person terms absorb.
    basis, strength, _ = np.linalg.svd(
        nuisance / np.maximum(np.linalg.norm(nuisance, axis=0), 1e-30), full_matrices=False
    )
    design = np.hstack([tested, basis[:, strength > 1e-9]])
    if (
        np.linalg.matrix_rank(design / np.maximum(np.linalg.norm(design, axis=0), 1e-30), tol=1e-9) < design.shape[1]
        or len(outcome) <= design.shape[1]
    ):
        return [{}] * count
    fit = OLS(outcome, design, hasconst=True).fit()
    shared: Result = {"df": fit.df_resid}
    if count > 1:
        omnibus = fit.f_test(np.eye(count, design.shape[1]))
        shared.update(f=float(omnibus.fvalue), p_omnibus=float(omnibus.pvalue))
    return [
        {
            "difference": fit.params[i],
            "ci_low": fit.conf_int()[i, 0],
            "ci_high": fit.conf_int()[i, 1],
            "t": fit.tvalues[i],
            "p": fit.pvalues[i],
            "effect_size": fit.params[i] / np.sqrt(fit.scale)
            if categorical
            else fit.tvalues[i] / np.hypot(fit.tvalues[i], fit.df_resid**0.5),
            **shared,
        }
        for i in range(count)
    ]


def _adjust(rows: list[Result], source: str, target: str) -> None:
    tested = [row for row in rows if source in row]
    for row, q in zip(tested, fdrcorrection([row[source] for row in tested])[1] if tested else (), strict=True):
        row[target] = q


def compare_regions(design: Design, regions: dict[int, str], values: Array) -> list[Result]:
    """`values` has a row for each scan and a column for each region. FDR is controlled over all rows together."""
    rows = [
        {"index": index, "name": name, **result}
        for (index, name), column in zip(regions.items(), values.T, strict=True)
        for result in design.compare(column)
    ]
    _adjust(rows, "p", "q")
    for contrast in design.contrasts:
        _adjust([row for row in rows if row["contrast"] == contrast], "p_omnibus", "q_omnibus")
    return rows
