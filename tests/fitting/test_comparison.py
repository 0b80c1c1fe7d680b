"""The default comparison, with each kind of model."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import pymc_moe as moe
from pymc_moe.fitting import comparison
from tests.examples import DESIGN, FAMILIES, ITEMS, cohort, sampled, survey
from tests.transitions.panels import panel

BERNOULLI = moe.Bernoulli(ITEMS)


def first_visits(n):
    return cohort(n).groupby("id", as_index=False).first()


def partly_known():
    data = survey(200)
    return data.assign(known=data["z"].where(data.index < 30))


# The data, which have two classes, and the model's arguments.
KINDS = {
    "design": (lambda: sampled(300), {"survey": DESIGN}),
    "bic": (lambda: survey(200), {"evidence": False}),
    "two_step": (lambda: survey(200), {"two_step": True}),
    "known": (partly_known, {"labels": "known"}),
    "imputed": (lambda: survey(200).eval("x = x.mask(index % 9 == 0)"), {"impute": True}),
    "terms": (lambda: survey(300), {"pairs": [("a", "b")], "direct": {"c": "w"}}),
    "factors": (lambda: survey(200), {"gate": "x + region", "prior": moe.GroupNormalGamma()}),
    "learnt_theta": (lambda: survey(200), {"prior": moe.NormalGamma(learn_theta=True)}),
    "gaps": (lambda: survey(200, gaps=0.1), {"experts": FAMILIES["gaussian"]}),
    "regression": (lambda: survey(200), {"experts": moe.Regression("u ~ w", "t")}),
    "growth": (
        lambda: cohort(120),
        {"experts": moe.LinearRegression("y ~ t + w + (1 + t | id)"), "unit": "id"},
    ),
    "trait": (lambda: first_visits(300), {"trait": True}),
    "groups": (lambda: survey(200).eval("school = index % 8"), {"gate": "x + (1 | school)"}),
}


def select(data, **options):
    defaults = {"experts": BERNOULLI, "gate": "x", "n_classes": [1, 2, 3], "random_seed": 1}
    running = {"tune": 100, "chains": 2, "progressbar": False, "cores": 1}
    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings(action="ignore"):
        return moe.select_classes(data, executor=pool, **defaults | running | options)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_the_true_number_is_chosen_and_only_it_gets_a_whole_run(kind):
    data, options = KINDS[kind]
    choice = select(data(), **options)
    assert choice.best == 2
    brief = choice.table.get("brief", {})
    assert [key for key in choice.fits.sampled if not brief.get(key)] == [2]
    assert not choice.table["note"].loc[2:].str.contains("failed").any()
    assert "K = 2" in choice.reason


@pytest.mark.thorough
def test_transitions_have_bounds_too():
    items = moe.Bernoulli([name for name in ITEMS if name in panel(5)])
    choice = select(panel(150, 3), experts=items, unit="id", time="wave", transitions="w")
    assert list(choice.fits.sampled) == [choice.best] == [2]
    assert choice.bounds.tolist() == ["upper", "", "upper"]


@pytest.mark.thorough
def test_a_model_that_its_bound_does_not_dismiss_gets_a_brief_run(monkeypatch):
    monkeypatch.setattr("pymc_moe.evidence.laplace._ALLOWANCE", 30.0)
    choice = select(survey(150))
    draws = {key: fit.idata.posterior.sizes["draw"] for key, fit in choice.fits.sampled.items()}
    assert (choice.best, draws) == (2, {2: 1000, 3: 250})
    assert "K = 3 had only a brief run" in " ".join(choice.notes())


@pytest.mark.thorough
def test_a_class_on_a_pile_of_zeros_is_not_chosen():
    data = survey(150).eval("spent = (u + 20) * (index % 3 > 0)")
    choice = select(data, experts=moe.Gaussian(["spent"]), gate="1", n_classes=[1, 2])
    assert choice.best == 1
    assert any(text.startswith("K = 2 is not ranked.") for text in choice.warnings())


def test_ctrl_c_keeps_what_is_done(monkeypatch):
    real = comparison.Comparison._next_runs

    def interrupted(self, wanted):
        if self.fitted:
            raise KeyboardInterrupt
        return real(self, wanted)

    monkeypatch.setattr(comparison.Comparison, "_next_runs", interrupted)
    with ThreadPoolExecutor(1) as pool, pytest.warns(moe.FitWarning, match="was interrupted"):
        choice = moe.select_classes(
            survey(100), BERNOULLI, "1", [1, 2], chains=2, executor=pool, progressbar=False
        )
    assert list(choice.fits) == [1, 2]
    assert choice.table["bic"].notna().all()
