"""Families that users write as PyMC distributions. All data are simulated."""

import pickle
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import expit

import pymc_moe as moe
from pymc_moe.experts.custom.experts import DerivedExperts
from pymc_moe.experts.custom.graph import FamilyGraph
from pymc_moe.model.fingerprint import difference
from pymc_moe.output.saved import specification
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.sampling.moves.conditional import AllocationMove, ExpertMove
from pymc_moe.sampling.pymc_points import PointMap
from tests.examples import DESIGN, ITEMS, fit, mean, panel, sampled, survey, tiny
from tests.geweke import LIMIT, worst_z
from tests.results.test_pymc_tools import assert_same_predictions
from tests.results.test_relabelling import raw_draws
from tests.sampling.moves.test_geweke import frozen, joint_alone


class Amounts(moe.CustomFamily):
    def priors(self, data):
        middle = np.log(data[list(self.columns)].median())
        return {"mean": pm.LogNormal.dist(middle, 1.5), "shape": pm.Gamma.dist(2.0, 0.5)}

    def distribution(self, parameters, data):
        shape = parameters["shape"]
        return pm.Gamma.dist(shape, shape / parameters["mean"])


@dataclass(frozen=True)
class Sloped(moe.CustomFamily):
    """It has a predictor, a shared parameter, and every kind of bound."""

    along: str = "w"
    shared = ("spread",)

    def predictors(self):
        return [self.along]

    def priors(self, data):
        return {
            "level": pm.Normal.dist(1.0, 2.0),
            "slope": pm.Uniform.dist(-1.0, 2.0),
            "spread": pm.TruncatedNormal.dist(1.5, 0.5, lower=0.5),
            "drop": pm.TruncatedNormal.dist(0.0, 0.5, upper=0.25),
        }

    def distribution(self, parameters, data):
        x = data[self.along]
        mean = parameters["level"] + parameters["slope"] * x + parameters["drop"] * x**2
        return pm.Logistic.dist(mean, parameters["spread"])


class Counts(moe.CustomFamily):
    """The twin of ``Poisson(columns, "time", a=2, b=0.5)``."""

    def predictors(self):
        return ["time"]

    def priors(self, data):
        return {"rate": pm.Gamma.dist(2.0, 0.5)}

    def distribution(self, parameters, data):
        return pm.Poisson.dist(parameters["rate"] * data["time"])


TWIN = moe.Poisson(["n", "m"], "time", a=2.0, b=0.5)
WRITTEN = {"sloped": Sloped(["u", "v"]), "counts": Counts(["n", "m"])}


def spending(n=400, scale=1.0):
    data = survey(n)
    mean = np.where(data["z"], 12.0, 1.0) * scale
    return data.assign(spend=np.random.default_rng(1).gamma(4.0, mean / 4.0))


def arrays_of(family, data, n_classes=3):
    return bound_model_of(moe.build_model(data, family, "x", n_classes)).arrays


@cache
def fitted():
    data = spending(150)
    data.loc[:4, "spend"] = np.nan
    model = moe.build_model(data, Amounts("spend"), "x", 2)
    return data, model, fit(model, 100, tune=40, chains=1)


# Exactness


def test_density_and_prior_are_scipys():
    data = spending(30)
    (experts,) = arrays_of(Amounts("spend"), data).experts
    theta = np.random.default_rng(0).standard_normal(experts.size)
    values = {name: variable.values for name, variable in experts.report(theta).items()}
    means = values["amounts_mean"]
    shapes = values["amounts_shape"]
    np.testing.assert_allclose(
        experts.log_density(theta, experts.prepare(experts.encode(data))),
        stats.gamma.logpdf(data["spend"].to_numpy(), shapes, scale=means / shapes),
    )
    natural = stats.lognorm.logpdf(means, 1.5, scale=data["spend"].median())
    natural += stats.gamma.logpdf(shapes, 2.0, scale=2.0)
    jacobian = np.log(means * shapes).sum() + 3 * np.log(experts.unit).sum()
    assert experts.log_prior(theta)[0] == pytest.approx(natural.sum() + jacobian, rel=1e-6)


@pytest.mark.parametrize("gaps", [True, False])
@pytest.mark.parametrize("name", [pytest.param("sloped", marks=pytest.mark.thorough), "counts"])
def test_density_and_prior_are_the_pymc_models(name, gaps):
    model = moe.build_model(tiny() if gaps else survey(20), WRITTEN[name], "x", 3)
    arrays = bound_model_of(model).arrays
    rng = np.random.default_rng(0)
    state = arrays.start()
    state.x[arrays.active] = rng.standard_normal(len(arrays.active))
    AllocationMove(arrays)(state, rng, False)
    points = PointMap(gate_of(model))
    point = points.write(state, model.initial_point(), list(points.names), rng)
    log_f = arrays.log_density(state.x)[point["allocation"], arrays.observations.pattern]
    assert model.compile_logp(model.observed_RVs)(point) == pytest.approx(log_f.sum(), rel=1e-8)

    (experts,) = arrays.experts
    in_model = model.compile_logp([model[name] for name in experts.declared])(point)
    # theta is PyMC's variables in other units.
    jacobian = np.log(experts._flat_unit).sum()
    assert arrays.log_expert_prior(state.x) == pytest.approx(in_model + jacobian, rel=1e-6)


@pytest.mark.parametrize("name", WRITTEN)
def test_gradient_matches_differences_and_restore_undoes_report(name):
    arrays = arrays_of(WRITTEN[name], tiny())
    x = 0.5 * np.random.default_rng(0).standard_normal(arrays.size)
    numeric = approx_fprime(x, lambda x: arrays.log_target(x)[0], 1e-7)
    np.testing.assert_allclose(arrays.log_target(x)[1], numeric, atol=1e-4, rtol=1e-4)
    (experts,) = arrays.experts
    theta = np.stack([x, -x])[:, arrays.slices[0]]
    reported = {name: variable.values for name, variable in experts.report(theta).items()}
    np.testing.assert_allclose(experts.restore(reported), theta, atol=1e-9)


@pytest.mark.parametrize("name", WRITTEN)
def test_simulations_average_to_the_expectation_and_follow_the_seed(name):
    arrays = arrays_of(WRITTEN[name], tiny())
    (experts,) = arrays.experts
    theta = 0.5 * np.random.default_rng(0).standard_normal(experts.size)
    n = 5000
    rows = arrays.observations.encoded[0][[0] * n]
    first, again, other = (
        experts.simulate(theta, rows, np.full(n, 2), np.arange(n), np.random.default_rng(seed))
        for seed in (0, 0, 1)
    )
    error = first.mean(axis=0) - experts.expected(theta, rows)[2, 0]
    assert (np.abs(error) < 4 * first.std(axis=0) / np.sqrt(n)).all()
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def small_classes_alone(arrays):
    return [ExpertMove(arrays)]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "moves"), [("sloped", joint_alone), ("counts", small_classes_alone)]
)
def test_geweke(name, moves):
    model = moe.build_model(tiny(), WRITTEN[name], "x", 2, prior=moe.Ridge(1.0))
    assert worst_z(model, frozen(model, moves), n=250, rounds=2) < LIMIT


@pytest.mark.thorough
def test_geweke_finds_a_missing_prior(monkeypatch):
    model = moe.build_model(tiny(), WRITTEN["counts"], "x", 2, prior=moe.Ridge(1.0))
    right = DerivedExperts.log_prior

    def without_jacobian(self, theta):
        value, gradient = right(self, theta)
        return value - self._x(theta).sum(), gradient - self._flat_unit

    monkeypatch.setattr(DerivedExperts, "log_prior", without_jacobian)
    assert worst_z(model, small_classes_alone, n=250, rounds=2) > LIMIT


@pytest.mark.thorough
def test_the_evidence_of_one_class_is_the_closed_form():
    data = survey(60, gaps=0.1)
    twin = arrays_of(TWIN, data, 1)
    ((family, _, rows, counts),) = twin.emissions.with_counts(1.0 * twin.observations.sizes[None])
    model = moe.build_model(data, WRITTEN["counts"], "1", 1)
    evidence = moe.bridge_sampling(model, fit(model, 300, chains=1), random_seed=1)
    assert evidence.mcse < 0.05
    assert abs(evidence.log_evidence - family.log_marginal(rows, counts)) < 4 * evidence.mcse


@pytest.mark.thorough
def test_the_evidence_of_two_classes_is_the_built_in_twins():
    models = [moe.build_model(survey(80), family, "x", 2) for family in (WRITTEN["counts"], TWIN)]
    written, twin = (moe.bridge_sampling(m, fit(m, 300), random_seed=1) for m in models)
    error = np.hypot(written.mcse, twin.mcse)
    assert error < 0.15
    assert abs(written.log_evidence - twin.log_evidence) < 4 * error


# What comes with a family


@pytest.mark.thorough
def test_classes_are_recovered_predicted_and_reported(tmp_path):
    data, model, idata = fitted()
    np.testing.assert_allclose(mean(idata, "amounts_mean").ravel(), [1, 12], rtol=0.2)
    assert (moe.membership(model, idata, data).idxmax(axis=1) == data["z"]).mean() > 0.93
    assert "shape(spend)" in str(moe.summary(model, idata))
    expected = moe.expected_responses(model, idata, data[["x"]])["mean"]["spend"]
    assert expected.mean() == pytest.approx(data["spend"].mean(), rel=0.15)
    assert moe.plot_profiles(model, idata, lines=True).lines
    moe.report(model, idata, tmp_path / "report.md")
    assert "the family Amounts" in (tmp_path / "report.md").read_text("utf-8")
    with pytest.raises(ValueError, match=r"'spend' has -1.* in 1 row, where Amounts"):
        moe.membership(model, idata, pd.DataFrame({"x": [0.0, 0.0], "spend": [2.0, -1.0]}))


@pytest.mark.thorough
@pytest.mark.parametrize("others", [[], [moe.Bernoulli(ITEMS)]], ids=["alone", "beside items"])
def test_misfit_names_the_responses_that_it_does_not_check(others, tmp_path):
    model = moe.build_model(survey(60), [WRITTEN["counts"], *others], "x", 2)
    idata = fit(model, 30, tune=20, chains=1)
    sentence = "not checked for 'n', 'm'"
    with pytest.warns(moe.FitWarning, match=sentence):
        table = moe.misfit(model, idata)
    assert table.empty == (not others)
    assert sentence in " ".join(str(moe.summary(model, idata)).split())
    moe.report(model, idata, tmp_path / "report.md")
    assert sentence in (tmp_path / "report.md").read_text("utf-8")
    refined = moe.refine(model, idata, 30, quiet=True, tune=20, chains=1, random_seed=1)
    assert sentence in " ".join(moe.summary(*refined).refinement.sentences)


@pytest.mark.thorough
def test_pymcs_own_predictions_agree():
    model = moe.build_model(survey(40, gaps=0.1), [WRITTEN["counts"], moe.Bernoulli(ITEMS)], "x", 2)
    assert_same_predictions(model, fit(model, 120, tune=20, chains=1))


@pytest.mark.thorough
def test_plain_pm_sample():
    _, model, _ = fitted()
    idata = moe.relabel(raw_draws(model, 60, chains=1))
    np.testing.assert_allclose(np.sort(mean(idata, "amounts_mean").ravel()), [1, 12], rtol=0.2)


@pytest.mark.thorough
def test_the_units_of_the_data_do_not_matter():
    model = moe.build_model(spending(150, scale=1e7), Amounts("spend"), "x", 2)
    means = mean(fit(model, 60, tune=40, chains=1), "amounts_mean").ravel()
    np.testing.assert_allclose(means, [1e7, 12e7], rtol=0.2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("data", "columns", "options"),
    [
        (sampled(450), ["n", "m"], {"survey": DESIGN}),
        (panel(80).assign(time=1.0), ["n"], {"unit": "id"}),
    ],
    ids=["design", "units"],
)
def test_a_fit_is_the_built_in_twins(data, columns, options):
    families = [Counts(columns), moe.Poisson(columns, "time", a=2.0, b=0.5)]
    models = [moe.build_model(data, family, "x", 2, **options) for family in families]
    written, twin = (fit(model, 300).posterior for model in models)
    for name, twins_name in [("counts_rate", "rate"), ("share", "share")]:
        one = written[name].to_numpy()
        other = twin[twins_name].to_numpy()
        sd = other.std(axis=(0, 1))
        assert (np.abs(one.mean(axis=(0, 1)) - other.mean(axis=(0, 1))) < 0.5 * sd).all()
        np.testing.assert_allclose(one.std(axis=(0, 1)), sd, rtol=0.35)


@pytest.mark.thorough
def test_select_classes_in_workers():
    options = {"draws": 150, "tune": 60, "chains": 1, "random_seed": 1, "progressbar": False}
    choice = moe.select_classes(spending(150), Amounts("spend"), "x", [1, 2], cores=2, **options)
    assert choice.best == 2


def test_experts_are_pickled_without_compiling_again():
    class Local(Counts):
        """Plain pickle cannot find this class, as it cannot a notebook's in a new process."""

    arrays = arrays_of(Local("n"), tiny())
    (experts,) = arrays.experts
    copy = pickle.loads(pickle.dumps(experts))
    assert copy.graph is not experts.graph
    assert copy.graph.log_density is experts.graph.log_density
    assert copy.log_prior(copy.start())[0] == experts.log_prior(experts.start())[0]


def test_two_families_of_one_class_have_their_own_variables():
    model = moe.build_model(survey(30), [Counts("n"), Counts("m")], "x", 2)
    assert {"counts_rate", "counts_rate_2"} < set(model.named_vars)


@pytest.mark.thorough
def test_save_and_load(tmp_path, monkeypatch):
    data = survey(40, gaps=0.1)
    model = moe.build_model(data, Sloped("u", along="time"), "x", 2)
    idata = fit(model, 10, tune=10, chains=1)
    path = tmp_path / "fit.nc"
    moe.save(path, model, idata)
    pd.testing.assert_frame_equal(
        moe.membership(*moe.load(path), data), moe.membership(model, idata, data)
    )

    right = Sloped.priors
    monkeypatch.setattr(
        Sloped, "priors", lambda self, data: right(self, data) | {"level": pm.Normal.dist(1.0, 3.0)}
    )
    with pytest.raises(ValueError, match="priors or distribution have changed"):
        moe.load(path)

    monkeypatch.setattr(specification, "_users_families", dict)
    with pytest.warns(moe.FitWarning, match="'Sloped'.*define or import that class"):
        no_model, draws = moe.load(path)
    assert no_model is None
    assert "sloped_slope" in draws.posterior


def waits(argument):
    """Return a new class, always of one name, whose parameter is this argument of PyMC's."""
    return family_of(
        {"a": pm.LogNormal.dist(0.0, 2.0)},
        lambda p, data: pm.Exponential.dist(**{argument: p["a"]}),
    )


@pytest.mark.thorough
def test_a_fit_stays_with_the_family_as_it_was_defined(tmp_path):
    data = spending(40)
    model = moe.build_model(data, waits("lam")("spend"), "x", 2)
    idata = fit(model, 10, tune=10, chains=1)
    expected = moe.expected_responses(model, idata, data)

    edited = moe.build_model(data, waits("scale")("spend"), "x", 2)
    with pytest.raises(ValueError, match=r"not from this model.*your own family"):
        moe.expected_responses(edited, idata, data)
    with pytest.warns(moe.FitWarning, match="saved whole, but your family has changed"):
        moe.save(tmp_path / "fit.nc", model, idata)

    as_before = moe.build_model(data[::-1], waits("lam")("spend"), "x", 2)
    assert not difference(*(bound_model_of(m).fingerprint for m in (model, as_before)))
    loaded = moe.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(moe.expected_responses(*loaded, data), expected)


@pytest.mark.parametrize(
    ("name", "distribution", "predictors", "shown"),
    [
        ("a", lambda p, data: pm.Normal.dist(p["a"]), [], ["mean(time)"]),
        (
            "mean",
            lambda p, data: pm.LogNormal.dist(p["mean"]),
            [],
            ["mean(time)", "bad_mean(time)"],
        ),
        ("mean", lambda p, data: pm.Normal.dist(p["mean"] + data["w"]), ["w"], ["bad_mean(time)"]),
    ],
)
@pytest.mark.thorough
def test_a_profile_has_the_mean_once_and_nothing_else_of_its_name(
    name, distribution, predictors, shown
):
    family = family_of({name: pm.Normal.dist()}, distribution, predictors=lambda self: predictors)
    (experts,) = arrays_of(family("time"), survey(30)).experts
    assert experts.profile(experts.start()).names == shown


@pytest.mark.thorough
@pytest.mark.parametrize("is_beta", [False, True])
def test_a_binomials_trials_are_a_predictor(is_beta):
    def binomial(parameters, data):
        chance = pt.sigmoid(parameters["a"] / data["dose"])
        if is_beta:
            return pm.BetaBinomial.dist(1e6 * chance, 1e6 * (1 - chance), data["size"])
        return pm.Binomial.dist(data["size"], chance)

    data = survey(30).assign(size=50.0, dose=2.0)
    family = family_of(None, binomial, predictors=lambda self: ["size", "dose"])
    (experts,) = arrays_of(family("n"), data, 1).experts
    a = experts.report(experts.start())["bad_a"].values.item()
    new = experts.encode(data.assign(size=1e6, dose=2.5))
    drawn = experts.simulate(
        experts.start(), new, np.zeros(30, int), np.arange(30), np.random.default_rng(0)
    )
    np.testing.assert_allclose(drawn / 1e6, expit(a / 2.5), atol=0.003)
    if not is_beta:
        with pytest.raises(ValueError, match="'size' should hold counts"):
            experts.encode(data.assign(size=50.5))


@pytest.mark.thorough
@pytest.mark.parametrize("factor", [1.0, 30.0, np.nan])
def test_a_wrong_gradient_is_replaced_by_differences(factor, monkeypatch):
    right = FamilyGraph._gradient_in
    monkeypatch.setattr(
        FamilyGraph, "_gradient_in", lambda self, x, total: factor * right(self, x, total)
    )
    arrays = arrays_of(WRITTEN["counts"], tiny())
    assert arrays.experts[0].uses_differences == (factor != 1.0)
    x = 0.5 * np.random.default_rng(0).standard_normal(arrays.size)
    numeric = approx_fprime(x, lambda x: arrays.log_target(x)[0], 1e-7)
    np.testing.assert_allclose(arrays.log_target(x)[1], numeric, atol=1e-4, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("end", [np.inf, 450.0])
def test_a_weibulls_posterior_is_that_of_a_grid(end):
    def weibull(parameters, data):
        limit = pm.math.switch(pm.math.eq(data["event"], 0), end, np.inf)
        return pm.Censored.dist(
            pm.Weibull.dist(parameters["s"], pt.exp(parameters["a"])), None, limit
        )

    wait = 350 * np.random.default_rng(0).weibull(1.5, 200)
    data = pd.DataFrame({"wait": np.minimum(wait, end), "event": 1 * (wait < end)})
    priors = {"a": pm.Normal.dist(5.5, 1.0), "s": pm.LogNormal.dist(0.0, 0.7)}
    family = family_of(priors, weibull, predictors=lambda self: ["event"], mean=positive_mean)
    draws = fit(moe.build_model(data, family("wait"), "1", 1), 400).posterior["bad_a"].to_numpy()

    a = np.linspace(5.5, 6.3, 80)
    s = np.linspace(1.0, 2.2, 60)[:, None]
    by_row = stats.weibull_min(s[..., None], scale=np.exp(a)[:, None])
    log_density = np.where(wait < end, by_row.logpdf(wait), by_row.logsf(end)).sum(axis=2)
    log_density += stats.norm.logpdf(a, 5.5) + stats.lognorm.logpdf(s, 0.7)
    mass = np.exp(log_density - log_density.max()).sum(axis=0)
    centre = np.average(a, weights=mass)
    sd = np.sqrt(np.average((a - centre) ** 2, weights=mass))
    assert abs(draws.mean() - centre) < 0.25 * sd
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.25)


# Refusals


def normal(parameters, data):
    return pm.Normal.dist(parameters["a"], 1.0)


def family_of(priors=None, distribution=normal, **members):
    priors = priors or {"a": pm.Normal.dist()}
    methods = {
        "priors": lambda self, data: priors,
        "distribution": lambda self, parameters, data: distribution(parameters, data),
    }
    return type("Bad", (moe.CustomFamily,), methods | members)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (pm.Poisson.dist(2.0), "is discrete"),
        (pm.Censored.dist(pm.Normal.dist(), 0, 1), "a probability of its own"),
        (pm.Flat.dist(), "may be improper"),
        (pm.HalfFlat.dist(), "may be improper"),
        (pm.Normal.dist(shape=3), r"has shape \(3,\)"),
        (pm.Dirichlet.dist([1.0, 1.0]), r"has shape \(2,\)"),
        (pm.Normal.dist(pm.Normal.dist()), "has a random argument"),
        (pm.Normal.dist(np.nan), "has arguments that are not finite"),
        (pm.VonMises.dist(0.0, 1.0), "has the transform 'circular'.*pm.Uniform"),
        (1.0, "must be a PyMC distribution"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises((ValueError, TypeError), match=f"Bad's prior for 'a' .*{message}"):
        moe.build_model(survey(30), family_of({"a": prior})(["u", "v"]), "x", 2)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (lambda p, data: p["a"], "must return a PyMC distribution"),
        (lambda p, data: pm.Normal.dist(p["b"]), "Bad reads 'b', but its priors are for 'a'"),
        (lambda p, data: pm.Normal.dist(), "does not use 'a'"),
        (lambda p, data: pm.MvNormal.dist(p["a"], np.eye(2)), "must be of a single number"),
        (lambda p, data: pm.Normal.dist(p["a"] + pm.Normal.dist()), "no random argument"),
        (lambda p, data: pm.Normal.dist(0.0, p["a"] - 1), "gives no row a finite density"),
        (lambda p, data: pm.LogNormal.dist(p["a"]), "Column 'u' has -.* no finite density"),
        (lambda p, data: pm.Poisson.dist(pt.exp(p["a"])), "'u' should hold counts"),
        (lambda p, data: pm.Cauchy.dist(p["a"], 1.0), r"Add a method mean\("),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_distribution_is_named(distribution, message):
    with pytest.raises((ValueError, TypeError), match=message):
        moe.build_model(survey(30), family_of(None, distribution)(["u", "v"]), "x", 2)


def compared_in_logp(parameters, data):
    def logp(value, a):
        return pm.math.switch(value == 0, -a, -(a**2))

    return pm.CustomDist.dist(parameters["a"] + data["w"], logp=logp)


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (lambda p, data: pm.Normal.dist(p["a"] + data["w"].mean()), "no sum or mean"),
        (lambda p, data: pm.Normal.dist(p["a"]), "predictors names 'w', on which"),
        (lambda p, data: pm.Normal.dist(p["a"] * (data["w"] == 0), 1 + data["w"] ** 2), "math.eq"),
        (lambda p, data: pm.Normal.dist(p["a"] + (2 * data["w"] != p["a"])), "math.eq"),
        (lambda p, data: pm.Normal.dist(p["a"] + (data["w"] in (0, 1))), "math.eq"),
        (compared_in_logp, "math.eq"),
        (lambda p, data: pm.Normal.dist(p["a"] if data["w"] > 0 else 0), "as a condition"),
        (lambda p, data: pm.Normal.dist(p["a"] if data["w"] else 0), "as a condition"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_misused_predictor_is_named(distribution, message):
    family = family_of(None, distribution, predictors=lambda self: ["w"])
    with pytest.raises(ValueError, match=message):
        moe.build_model(survey(30), family("u"), "x", 2)
    assert (pt.scalar() == 0) is False


def test_options_are_fields_and_not_set_by_init():
    with pytest.raises(TypeError, match=r"Bad has its own __init__.*@dataclass"):
        family_of(__init__=lambda self, columns, power: None)

    @dataclass(frozen=True, slots=True)
    class Powered(Counts):
        power: float = 1.0

    assert Powered("n", 2.0).power == 2.0


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"shared": ["b"]}, "shared names 'b'"),
        ({"shared": "a"}, "must be a list of names"),
        ({"shared": ["a"]}, "no parameter in which the classes can differ"),
        ({"predictors": ["w"]}, "must be a method"),
        ({"predictors": lambda self: ["u"]}, "as a response and as a predictor"),
    ],
)
def test_a_bad_member_is_named(members, message):
    with pytest.raises((ValueError, TypeError), match=message):
        moe.build_model(survey(30), family_of(**members)("u"), "x", 2)


def test_zeros_are_refused_where_the_density_is_finite_at_the_start_alone():
    """A gamma density at zero is finite only if the shape is exactly one."""
    family = family_of({"a": pm.Exponential.dist(1.0)}, lambda p, data: pm.Gamma.dist(p["a"], 1.0))
    with pytest.raises(ValueError, match="Column 'n' has 0"):
        moe.build_model(survey(30), family("n"), "x", 2)


def positive_mean(self, parameters, data):
    return pt.exp(parameters["a"])


# Each has a response, a distribution, and SciPy's log density given a and s.
COMPOUND = {
    "weibull": (
        "time",
        lambda p, data: pm.Weibull.dist(p["s"], pt.exp(p["a"])),
        lambda y, a, s: stats.weibull_min.logpdf(y, s, scale=np.exp(a)),
    ),
    "truncated": (
        "time",
        lambda p, data: pm.Truncated.dist(pm.Logistic.dist(p["a"], p["s"]), lower=0),
        lambda y, a, s: stats.logistic.logpdf(y, a, s) - stats.logistic.logsf(0, a, s),
    ),
    "zero_inflated": (
        "n",
        lambda p, data: pm.ZeroInflatedPoisson.dist(pt.sigmoid(p["a"]), p["s"]),
        lambda y, a, s: np.log(expit(a) * stats.poisson.pmf(y, s) + expit(-a) * (y == 0)),
    ),
    "hurdle": (
        "n",
        lambda p, data: pm.HurdleGamma.dist(pt.sigmoid(p["a"]), p["s"], 1.0),
        lambda y, a, s: np.where(
            y == 0, np.log(expit(-a)), np.log(expit(a)) + stats.gamma.logpdf(y, s)
        ),
    ),
    "mixture": (
        "n",
        lambda p, data: pm.Mixture.dist(
            pt.stack([pt.sigmoid(-p["a"]), pt.sigmoid(p["a"])], axis=-1),
            [pm.Poisson.dist(0.5), pm.Poisson.dist(p["s"])],
        ),
        lambda y, a, s: np.log(
            expit(-a) * stats.poisson.pmf(y, 0.5) + expit(a) * stats.poisson.pmf(y, s)
        ),
    ),
    "custom": (
        "time",
        lambda p, data: pm.CustomDist.dist(
            p["a"], p["s"], dist=lambda a, s, size: pt.exp(pm.Logistic.dist(a, s, size=size))
        ),
        lambda y, a, s: stats.fisk.logpdf(y, 1 / s, scale=np.exp(a)),
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", COMPOUND)
def test_distributions_that_pymc_builds_from_others(name):
    column, distribution, log_density = COMPOUND[name]
    priors = {"a": pm.Truncated.dist(pm.Logistic.dist(), lower=-2), "s": pm.Weibull.dist(2.0, 1.5)}
    data = survey(30)
    data[column] = data[column].mask(data.index < 2)
    family = family_of(priors, distribution, mean=positive_mean)
    model = moe.build_model(data, family(column), "x", 2)
    arrays = bound_model_of(model).arrays
    (experts,) = arrays.experts
    x = 0.3 * np.random.default_rng(0).standard_normal(arrays.size)
    theta = x[arrays.slices[0]]
    a, s = (variable.values for variable in experts.report(theta).values())
    encoded = experts.encode(data)
    np.testing.assert_allclose(
        experts.log_density(theta, experts.prepare(encoded)),
        np.nan_to_num(log_density(data[column].to_numpy(), a, s)),
        rtol=1e-6,
    )
    numeric = approx_fprime(x, lambda x: arrays.log_target(x)[0], 1e-7)
    np.testing.assert_allclose(arrays.log_target(x)[1], numeric, atol=1e-4, rtol=1e-4)
    assert name != "weibull" or not experts.uses_differences
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    classes = np.zeros(30, dtype=int)
    drawn = experts.simulate(theta, encoded, classes, np.arange(30), np.random.default_rng(0))
    assert drawn.shape == (30, 1)
    assert len(np.unique(drawn)) > 1


@pytest.mark.slow
def test_a_censored_weibull_with_a_truncated_prior_is_fitted():
    def censored(parameters, data):
        uncensored = pm.Weibull.dist(parameters["s"], pt.exp(parameters["a"]))
        return pm.Censored.dist(uncensored, None, data["limit"])

    data = survey(150).assign(limit=12.0)
    wait = np.random.default_rng(0).weibull(3.0, 150) * np.where(data["z"], 10.0, 1.0)
    data["wait"] = np.minimum(wait, 12.0)
    priors = {"a": pm.Normal.dist(0, 2), "s": pm.Truncated.dist(pm.Logistic.dist(2, 1), lower=0.5)}
    family = family_of(priors, censored, predictors=lambda self: ["limit"], mean=positive_mean)
    model = moe.build_model(data, family("wait"), "x", 2)
    idata = fit(model, 60, tune=40, chains=1)
    np.testing.assert_allclose(mean(idata, "bad_a").ravel(), np.log([1, 10]), atol=0.2)
    assert np.isfinite(model.compile_logp()(model.initial_point()))


def test_a_censored_distribution_with_its_own_mean():
    def censored(parameters, data):
        return pm.Censored.dist(pm.Exponential.dist(pt.exp(parameters["a"])), None, data["time"])

    def restricted_mean(self, parameters, data):
        rate = pt.exp(parameters["a"])
        return -pt.expm1(-rate * data["time"]) / rate

    data = survey(30)
    data["wait"] = np.minimum(np.random.default_rng(0).exponential(size=30), data["time"])
    family = family_of(None, censored, predictors=lambda self: ["time"], mean=restricted_mean)
    (experts,) = arrays_of(family("wait"), data, 1).experts
    rate = np.exp(experts.report(experts.start())["bad_a"].values.item())
    encoded = experts.encode(data)
    np.testing.assert_allclose(
        experts.log_density(experts.start(), experts.prepare(encoded))[0],
        np.log(rate) * (data["wait"] < data["time"]) - rate * data["wait"],
    )
    np.testing.assert_allclose(
        experts.expected(experts.start(), encoded).ravel(), -np.expm1(-rate * data["time"]) / rate
    )
