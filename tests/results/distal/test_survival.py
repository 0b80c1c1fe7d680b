"""The time to an event as an outcome."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.kernels.distal.hazards import Hazards
from pymc_moe.results.distal import pooling
from tests.examples import DESIGN, ITEMS, fit, sampled, survey


def with_times(data, decimals=1):
    rng, hazard = np.random.default_rng(0), np.exp(0.7 * data["z"] + 0.4 * data["w"])
    time, end = rng.exponential(2 / hazard), rng.uniform(0, 5, len(data))
    return data.assign(years=np.minimum(time, end).round(decimals), died=1 * (time < end))


@cache
def known(weights=None):
    data = with_times(survey(300, 3)).assign(n=np.arange(300) % 3 + 1)
    model = moe.build_model(data, None, "1", labels="z", weights=weights)
    return data, model, fit(model, 10)


def outcome(data, model, idata, formula, **options):
    return moe.distal_outcome(model, idata, data, formula, max_draws=options.pop("n", 2), **options)


@pytest.mark.parametrize("weights", [None, "n"])
def test_known_classes_give_coxs_fit_and_kaplan_and_meiers_curves(weights):
    sm = pytest.importorskip("statsmodels.duration.api")
    found, data = outcome(*known(weights), "Surv(years, died) ~ w"), known(weights)[0]
    data = data.loc[data.index.repeat(data["n"])] if weights else data
    x = np.column_stack([data["z"] == 1, data["z"] == 2, data["w"]])
    cox = sm.PHReg(data["years"], x, data["died"], ties="efron").fit()
    ours = pd.concat([found.differences[:2], found.coefficients.loc[[(0, "w")]]])
    np.testing.assert_allclose(ours["mean"], cox.params, atol=2e-4)
    np.testing.assert_allclose(ours["sd"], cox.bse, rtol=0.15)
    np.testing.assert_allclose(found.differences["ratio"][:2], np.exp(cox.params[:2]), rtol=3e-4)
    assert found.n_events == data["died"].sum()
    for k, own in data.groupby("z"):
        curve, ours = sm.SurvfuncRight(own["years"], own["died"]), found.means.loc[k]
        ours = ours.reindex(curve.surv_times[:-1])
        np.testing.assert_allclose(ours["mean"], curve.surv_prob[:-1], atol=1e-8)
        np.testing.assert_allclose(ours["sd"], curve.surv_prob_se[:-1], rtol=0.02)


def test_the_influence_is_the_derivative_in_each_persons_weight():
    """With unclear classes, ties and class-specific slopes. The correction is made again too."""
    rng, data = np.random.default_rng(1), with_times(survey(200))
    member = np.abs(np.eye(2)[data["z"]] - rng.uniform(0, 0.3, (200, 1)))
    x, index = np.column_stack([np.ones(200), data["w"]]), np.array([[0, 2], [1, 3]])

    def estimate(weight):
        given = data["years"].to_numpy(), data["died"].to_numpy() > 0, weight, np.ones(200)
        own, correction = Hazards(*given, x, index), Correction(member, member, x[:, :1], weight)
        first, second = own.solve(correction), own.curves(correction, np.array([2, 8]))
        return np.append(first[0], second[0]), np.hstack([first[1], second[1]])

    values, influence = estimate(weight := rng.uniform(0.5, 1.5, 200))
    for i in range(0, 200, 20):
        moved = estimate(weight + 1e-3 * (np.arange(200) == i))[0]
        np.testing.assert_allclose((moved - values) / 1e-3, influence[i], atol=2e-4)


def test_with_known_classes_the_score_is_the_log_rank_tests():
    data = with_times(survey(300, 3), decimals=8)
    # The log-rank test's variance holds only where the classes are alike.
    member = np.eye(3)[np.arange(300) % 3]
    ones = np.ones(300)
    died = data["died"].to_numpy() > 0
    years = data["years"].to_numpy()
    hazards = Hazards(years, died, ones, ones, ones[:, None], np.arange(3)[:, None])
    excess, influence = hazards.excess_events(Correction(member, member, ones[:, None], ones))
    shares = np.array([member[years >= time].mean(axis=0) for time in years[died]])
    np.testing.assert_allclose(excess, (member[died] - shares).sum(axis=0), atol=1e-6)
    variance = (shares * (1 - shares)).sum(axis=0)
    np.testing.assert_allclose(influence.var(axis=0) * 300, variance, rtol=0.3)


@cache
def staged():
    """Classes that overlap, with a log hazard ratio of 2.5, and a first stage that few are at."""
    rng = np.random.default_rng(3)
    stage = rng.choice(4, 300, p=[0.05, 0.2, 0.4, 0.35])
    z = rng.logistic(0.8 * (stage - 2)) > 0
    time = rng.exponential(np.exp(-2.5 * (z - 0.5) - 0.4 * (stage - 2)))
    end = rng.uniform(0, 1.3, 300)
    data = pd.DataFrame(rng.random((300, 6)) < 0.25 + 0.5 * z[:, None], columns=ITEMS).astype(int)
    data = data.assign(stage=stage, years=np.minimum(time, end), died=time < end, z=z)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2)
    return data, model, fit(model, 40, chains=1)


@pytest.mark.filterwarnings("ignore::pymc_moe.FitWarning")
def test_draws_whose_score_has_no_root_do_not_swamp_the_others():
    data, *fitted = staged()
    # The first stage has one death, and survivors whose weight in the frail class is negative.
    is_first = (data[ITEMS].sum(axis=1) <= 1) & ~data["died"] & (data["years"] > 0.8)
    is_first[data["years"].where(data["died"]).idxmin()] = True
    data = data.assign(stage=data["stage"].clip(lower=1).mask(is_first, 0))
    result = outcome(data, *fitted, "Surv(years, died) ~ factor(stage)", n=15)
    (row,) = result.differences.itertuples()
    assert abs(abs(row.mean) - 2.5) < 2 * row.sd < 2
    assert result.test.p_value < 1e-6
    assert "only partly corrected" in result.warnings[0]


@pytest.mark.filterwarnings("ignore::pymc_moe.FitWarning")
def test_a_latent_class_with_no_events_differs_from_one_with_many():
    data, *fitted = staged()
    result = outcome(data.assign(died=data["died"] & data["z"]), *fitted, "Surv(years, died)", n=10)
    assert result.test.p_value < 1e-6
    assert result.differences["p_value"].isna().all()


def test_latent_classes_under_a_design(tmp_path):
    data = with_times(sampled(900), 3)
    model = moe.build_model(data, moe.Bernoulli(ITEMS[:4]), "x", 2, survey=DESIGN)
    found = outcome(data, model, idata := fit(model), "Surv(years, died) ~ w", n=20)
    (row,) = found.differences.itertuples()
    assert abs(abs(row.mean) - 0.7) < 3 * row.sd < 0.6
    assert found.test.error_df == 15
    assert (found.means["mean"].dropna().groupby(level=0).diff().dropna() <= 0).all()
    assert len(moe.plot_outcome(found).lines) == 2
    for name in ("report.xlsx", "report.md"):
        moe.report(model, idata, tmp_path / name, outcomes=found)
    text = (tmp_path / name).read_text("utf-8")
    assert "hazard ratios between classes in years until died" in text
    assert "Efron" in text


def test_a_class_with_no_events_has_no_ratio():
    data, *own = known()
    with pytest.warns(moe.FitWarning, match="In class 2, fewer than 5 have the event"):
        found = outcome(data.assign(died=data["died"] * (data["z"] < 2)), *own, "Surv(years, died)")
    assert str(found).count("not estimable") == 2
    assert np.isfinite(found.differences["ratio_upper"].iloc[0])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(w, died)", {}, "'w' cannot be negative"),
        ("Surv(years, n)", {}, "only whether the event happened"),
        ("Surv(years, never)", {}, "No one has the event"),
        ("Surv(w, years, died)", {}, "Late entry"),
        ("Surv(years, died) ~ years", {}, "one side only"),
        ("Surv(years, died)", {"kind": "count"}, "kind must be"),
        ("years", {"kind": "survival"}, r"Surv\(years, event\)"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    data, *own = known()
    with pytest.raises(ValueError, match=message):
        outcome(data.assign(never=0), *own, formula, **options)


def test_a_large_sample_gets_the_same_errors_from_fewer_variances(monkeypatch):
    data = with_times(survey(2500))
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "1", 2)
    idata = fit(model, 20, chains=1)
    found = outcome(data, model, idata, "Surv(years, died)", n=20)
    monkeypatch.setattr(pooling, "_DRAWS_PER_VARIANCE", 1)
    expected = outcome(data, model, idata, "Surv(years, died)", n=20)
    np.testing.assert_allclose(found.means["mean"], expected.means["mean"])
    assert not found.differences["sd"].equals(expected.differences["sd"])
    np.testing.assert_allclose(found.differences["sd"], expected.differences["sd"], rtol=0.02)
