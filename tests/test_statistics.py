import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qsmprep.dataset.participants import Variable
from qsmprep.errors import DataError
from qsmprep.group.statistics import Design, compare_regions

seeds = st.integers(0, 10_000)


def results(frame, column, *covariates, values=None):
    variables = [
        Variable(name, list(frame[name]), not pd.api.types.is_numeric_dtype(frame[name]))
        for name in (column, *covariates)
    ]
    values = frame[["y"]].to_numpy() if values is None else values
    design = Design.of(list(frame.person), variables[0], variables[1:], None)
    return pd.DataFrame(compare_regions(design, {i: f"r{i}" for i in range(values.shape[1])}, values))


def people(seed, groups=("addict", "control"), count=21):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "person": [f"p{i}" for i in range(count)],
            "group": np.resize(groups, count),
            "age": rng.uniform(20, 60, count),
            "site": np.resize(list("aabbb"), count),
            "y": rng.normal(size=count),
        }
    )


@given(seeds)
def test_two_groups_equal_scipys_welch_test(seed):
    frame = people(seed)
    values = np.random.default_rng(seed).normal(size=(len(frame), 9))
    addicts, controls = values[frame.group == "addict"], values[frame.group == "control"]
    ours, theirs = results(frame, "group", values=values), stats.ttest_ind(addicts, controls, equal_var=False)
    np.testing.assert_allclose(
        ours[["t", "p", "ci_low", "ci_high"]].T, [theirs.statistic, theirs.pvalue, *theirs.confidence_interval()]
    )
    np.testing.assert_allclose(ours.q, stats.false_discovery_control(theirs.pvalue))
    np.testing.assert_allclose(ours.difference, addicts.mean(axis=0) - controls.mean(axis=0))
    np.testing.assert_allclose(
        ours.effect_size, stats.ttest_ind(addicts, controls).statistic * np.sqrt(1 / 11 + 1 / 10)
    )


@given(seeds)
def test_three_groups_with_covariates_equal_statsmodels(seed):
    frame = people(seed, ("addict", "control", "former"))
    ours, fit = (
        results(frame, "group", "age", "site"),
        smf.ols("y ~ C(group, Treatment('control')) + age + site", frame).fit(),
    )
    assert list(ours.contrast) == ["addict - control", "former - control"]
    expected = np.column_stack([fit.params, fit.tvalues, fit.pvalues, fit.conf_int()])[1:3]
    np.testing.assert_allclose(ours[["difference", "t", "p", "ci_low", "ci_high"]], expected)
    assert ours.p_omnibus[0] == pytest.approx(fit.compare_f_test(smf.ols("y ~ age + site", frame).fit())[1])


@given(seeds)
def test_a_continuous_predictor_equals_linear_regression(seed):
    frame = people(seed)
    ours, line = results(frame, "age").iloc[0], stats.linregress(frame.age, frame.y)
    assert (ours.difference, ours.p, ours.effect_size) == pytest.approx((line.slope, line.pvalue, line.rvalue))


@given(seeds)
def test_repeated_scans_are_not_more_people(seed):
    frame = people(seed)
    repeated = pd.concat([frame, frame[:7].assign(y=frame.y[:7] + 1), frame[:7].assign(y=frame.y[:7] - 1)])
    for covariates in ((), ("age",)):
        pd.testing.assert_frame_equal(results(repeated, "group", *covariates), results(frame, "group", *covariates))


@given(seeds)
def test_conditions_within_people_equal_the_paired_test(seed):
    before, after = people(seed).assign(group="pre"), people(seed).assign(group="post", y=people(seed + 1).y)
    ours, theirs = (results(pd.concat([before, after]), "group", "age").iloc[0], stats.ttest_rel(after.y, before.y))
    assert (ours.t, ours.p, ours.df) == pytest.approx((theirs.statistic, theirs.pvalue, 20))


def test_false_discoveries_stay_at_the_nominal_rate():
    rng, frame = np.random.default_rng(0), people(0, count=30)
    values = rng.normal(size=(30, 5)) + rng.normal(size=(30, 1))
    found = [
        (results(frame.assign(group=rng.permutation(frame.group)), "group", values=values).q < 0.05).any()
        for _ in range(200)
    ]
    assert np.mean(found) <= 0.075


def test_a_region_that_a_group_lacks_is_not_tested():
    frame = people(0)
    ours = results(frame, "group", values=np.column_stack([frame.y, frame.y.where(frame.group == "addict")]))
    assert list(ours.p.isna()) == [False, True]
    assert ours.q[0] == ours.p[0]


def test_a_covariate_that_repeats_the_groups_is_refused():
    frame = people(0)
    with pytest.raises(DataError, match="cannot be estimated"):
        results(frame.assign(dose=(frame.group == "addict") * 5.0), "group", "dose")
