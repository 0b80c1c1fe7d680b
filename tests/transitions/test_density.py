"""The recursions against enumeration, and against the PyMC model."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import pymc_moe as moe
from pymc_moe.kernels.membership.markov import most_likely
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.results.prediction.individuals import _draw_individuals
from pymc_moe.results.transitions.flows import occupancy, posterior_flows
from pymc_moe.sampling.moves.sweep import Sweep
from pymc_moe.sampling.pymc_points import PointMap
from tests.examples import DESIGN, ITEMS
from tests.transitions.panels import KINDS, YES_NO, imputed, panel, ragged, small

MODELS = {kind: lambda kind=kind: small(kind) for kind in KINDS} | {
    "imputed": imputed,
    "imputed_in_groups": lambda: imputed(gate="x + (1 | school)"),
}


def somewhere(model):
    arrays = bound_model_of(model).arrays
    x = 0.7 * np.random.default_rng(0).standard_normal(arrays.size)
    return arrays, arrays.gate.rebase(x)


def enumerated(model, x, trait=0.0):
    """Yield each unit's paths and their joint chances, straight from the user's rows."""
    arrays, n = (bound := bound_model_of(model)).arrays, bound.arrays.n_classes
    beta, moves, theta = x[: 2 * n].reshape(n, 2), np.zeros((n, n, 2)), x[arrays.slices[0]]
    moves[~np.eye(n, dtype=bool)] = x[2 * n : arrays.layout.n_leading].reshape(-1, 2)
    p = expit(theta[: 2 * n].reshape(n, 2) + (trait * theta[-2:] if trait else 0.0))
    for _, own in ragged().groupby("id", sort=False):
        own = own.set_index("wave").reindex([2001, 2003, 2005])
        y, w = own[["a", "b"]].to_numpy(), own["w"].ffill().bfill().to_numpy()
        f = np.nanprod(
            np.where(np.isnan(y), np.nan, np.where(y == 1, p[:, None], 1 - p[:, None])), 2
        )
        paths, first = np.array([*product(range(n), repeat=3)]), softmax(beta @ [1, own["x"].max()])
        chance = first[paths[:, 0]] * f[paths, range(3)].prod(axis=1)
        for t in (1, 2):
            chance *= softmax(moves @ [1, w[t]], axis=1)[paths[:, t - 1], paths[:, t]]
        yield paths, chance


def test_the_likelihood_memberships_and_paths_are_those_of_all_paths():
    arrays, x = somewhere(model := small("plain", standardize=False))
    arrays.classify(x, pointwise=(each := np.empty(5)))
    flows, rng = posterior_flows(arrays, x[None]), np.random.default_rng(0)
    drawn = np.array([arrays.paths(x, np.zeros(5, int), rng) for _ in range(1500)])
    for i, (paths, chance) in enumerate(enumerated(model, x)):
        row = arrays.rows.of_individual[i]
        assert each[row] == pytest.approx(np.log(chance.sum()))
        by_wave = [np.bincount(own, chance / chance.sum()) for own in paths.T]
        np.testing.assert_allclose(occupancy(flows)[..., row].T, by_wave)
        assert most_likely(flows)[:, row].tolist() == paths[chance.argmax()].tolist()
        seen = np.bincount(drawn[:, 1:, i] @ [3, 1], minlength=9)
        assert stats.chisquare(seen, 1500 * chance[:9] / chance[:9].sum()).pvalue > 1e-4


@pytest.mark.parametrize("kind", ["plain", "trait"])
def test_drawn_counts_have_the_expected_ones_as_their_mean_whether_few_or_many(kind):
    arrays, x = somewhere(small(kind))
    rng = np.random.default_rng(0)
    counts = rng.choice([0.0, 20.0, 45.0], (arrays.n_classes, 5))
    drawn = np.array([arrays.counted(counts, x, rng)[0][-1] for _ in range(500)])
    error = drawn.std(axis=0) / len(drawn) ** 0.5
    assert (abs(drawn.mean(axis=0) - arrays.record_counts(x, counts)) <= 4 * error + 0.01).all()


def test_a_trait_is_one_for_all_waves():
    arrays, x = somewhere(model := small("trait", standardize=False))
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    each = [[chance.sum() for _, chance in enumerated(model, x, u)] for u in nodes]
    assert arrays.classify(x)[0] == pytest.approx(np.log(weights @ each / weights.sum()).sum())


def test_a_units_trait_is_its_mean_over_all_paths_and_nodes():
    arrays, x = somewhere(model := small("trait", standardize=False))
    nodes, weights = np.polynomial.hermite_e.hermegauss(50)
    joint = np.array([[chance.sum() for _, chance in enumerated(model, x, u)] for u in nodes])
    joint *= weights[:, None]
    _, effects = _draw_individuals(arrays, x, np.random.default_rng(0))
    np.testing.assert_allclose(effects[0].mean[:, 0], nodes @ joint / joint.sum(axis=0), atol=1e-5)


def test_drawn_paths_allow_for_the_doubt_of_an_imputed_covariate():
    arrays, x = somewhere(imputed())
    # At its centre the imputed covariate would make no one move; at most other values it does.
    arrays.latent.coefficients(x)[:] = [[-4, 0, 9, 0, 0], [-4, 0, -9, 0, 0]]
    rng = np.random.default_rng(0)
    rows = arrays.rows
    expected = occupancy(posterior_flows(arrays, x[None]))[:, :, rows.of_individual]
    firsts = (rng.random((1000, 8)) < expected[1, 0]).astype(np.int64)
    drawn = np.mean([arrays.paths(x, first, rng) for first in firsts], axis=0)
    error = np.sqrt(expected[0] * expected[1] / len(firsts))
    assert (abs(drawn - expected[1]) < 4 * error + 0.002).all()


def test_a_gap_is_completed_once_for_the_gate_and_all_waves():
    arrays, x = somewhere(model := imputed())
    arrays.classify(x, pointwise=(each := np.empty(8)))
    bound, own = bound_model_of(model), ragged(8).query("id == 3").assign(x=np.nan)
    person = own.nsmallest(1, "wave")
    found = bound.imputer.complete(person[bound.specification.imputable], len(bound.matrix.names))
    seen = (bound.observe(own.assign(x=value), np.zeros(3, int)) for value in found.frame["x"])
    logs = [replace(arrays, observations=one).classify(x)[0] for one in seen]
    place = list(ragged(8)["id"].unique()).index(3)
    assert each[arrays.rows.of_individual[place]] == pytest.approx(logsumexp(logs, b=found.chance))


@pytest.mark.parametrize("kind", MODELS)
def test_the_gradient_is_that_of_the_density(kind):
    arrays, x = somewhere(MODELS[kind]())
    slopes = [
        arrays.log_target(x + h)[0] - arrays.log_target(x - h)[0] for h in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(arrays.log_target(x)[1], np.array(slopes) / 2e-6, atol=1e-5)
    assert np.isnan(
        arrays.classify(np.where(np.arange(len(x)) == arrays.layout.n_leading - 1, np.nan, x))[0]
    )


def test_one_permutation_relabels_everything():
    arrays, x = somewhere(small("plain"))
    assert arrays.classify(x[arrays.places(np.array([2, 0, 1]))])[0] == pytest.approx(
        arrays.classify(x)[0]
    )


@pytest.mark.parametrize(
    "kind",
    [
        "one_matrix",
        *(pytest.param(own, marks=pytest.mark.thorough) for own in MODELS if own != "one_matrix"),
    ],
)
def test_the_models_logp_summed_over_the_paths_is_the_samplers_density(kind):
    model, rng = MODELS[kind](), np.random.default_rng(0)
    (arrays, x), points = somewhere(model), PointMap(gate_of(model))
    Sweep(arrays)(state := arrays.start(), rng)
    state.x = x
    point = points.write(state, model.initial_point(), list(points.names), rng)
    np.testing.assert_allclose(points.read(point).x, x)
    names, variance = points.names["allocation"], arrays.variance(state.scales)
    others = [
        rv for rv in model.basic_RVs + model.potentials if rv.name not in points.names["scales"]
    ]
    logp, normal = model.compile_logp(others), arrays.active[np.isfinite(variance[arrays.active])]
    total = here = float(logp(point))
    # Units are independent, so each one's sum over its paths is a factor of its own.
    for i in range(len(point["allocation"])):
        is_own, each = np.arange(len(point["allocation"])) == i, []
        for path in product(range(arrays.n_classes), repeat=3):
            each.append(
                logp(
                    point
                    | {n: np.where(is_own, k, point[n]) for n, k in zip(names, path, strict=True)}
                )
            )
        total += logsumexp(each) - here
    prior = stats.norm.logpdf(
        x[normal], 0, variance[normal] ** 0.5
    ).sum() + arrays.log_expert_prior(x)
    assert total == pytest.approx(arrays.classify(x)[0] + prior, rel=1e-7)


@pytest.mark.parametrize(
    "times",
    [
        pd.to_datetime(["2001-03-01", "2003-01-01", "2005-01-01"]),
        ["9", "10", "11"],
        pd.Categorical(["pre", "post", "later"], ["pre", "post", "later"], True),
    ],
)
def test_any_times_with_a_clear_order(times):
    data = ragged().assign(wave=lambda own: pd.Series(times).array.take((own["wave"] - 2001) // 2))
    (ours, x), theirs = somewhere(small("plain", data)), bound_model_of(small("plain")).arrays
    assert ours.classify(x)[0] == pytest.approx(theirs.classify(x)[0])


def test_a_gap_in_a_changing_covariate_takes_the_latest_value():
    data = panel(20).assign(w=lambda own: own["w"].mask(own.index == 45))
    with pytest.warns(moe.DataWarning, match="'w' changes over time, and is missing in 1 row"):
        model = moe.build_model(data, YES_NO, "1", 2, unit="id", time="wave", transitions="w")
    assert bound_model_of(model).frame["w"][45] == data["w"][25]


DATA = panel(12, 3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([DATA, DATA[14:15]]), {}, "'id' = 2 has two rows at 'wave' = 2003"),
        (DATA.assign(wave=["pre", "post", "later"] * 12), {}, "'wave' have no clear order"),
        (DATA.assign(wave=DATA["wave"].mask(DATA.index == 3)), {}, "missing in 1 row"),
        (DATA[:12], {}, "two waves or more"),
        (DATA.assign(wave=DATA["wave"] + DATA["x"]), {}, "36 different times"),
        (DATA, {"unit": None}, "needs unit="),
        (DATA, {"time": None}, "transitions needs time="),
        (DATA, {"gate": "wave"}, "cannot be in the gate"),
        (DATA, {"labels": "z", "transitions": "z"}, "the labels in its transitions"),
        (
            DATA.assign(school=DATA.index % 5),
            {"gate": "(1 | school)"},
            "same in all rows of a unit",
        ),
        (DATA, {"experts": moe.LinearRegression("u ~ (1 | id)")}, "random effects"),
        (DATA, {"transitions": "0 + w"}, "needs an intercept"),
        (DATA, {"transitions": "a"}, "the response 'a'"),
        (DATA, {"transitions": "(1 | id)"}, "no random effects"),
        (DATA.assign(weight=DATA["wave"]), {"survey": DESIGN}, "same in all rows of a unit"),
        (
            DATA.assign(x=DATA["x"].mask(DATA["id"] == 0)),
            {"impute": True, "transitions": "x:w"},
            "'w' changes over time",
        ),
        (
            DATA.assign(x=DATA["x"].mask(DATA["id"] == 0)),
            {"impute": True, "direct": "x"},
            "has direct effects",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(data, options, message):
    with pytest.raises(ValueError, match=message):
        small("plain", data, **options)


def test_a_wide_table_gives_the_same_rows():
    data = panel(9, 3)[["id", "wave", "x", *ITEMS[:2]]]
    data["b"] = pd.Categorical.from_codes(data["b"].astype(int), ["no", "yes"], ordered=True)
    wide = data.pivot(index=["id", "x"], columns="wave")
    wide = wide.set_axis([f"{name}_{wave}" for name, wave in wide], axis=1).reset_index()
    wide.attrs["column_names_to_labels"] = {"a_2001": "Sad"}
    found = moe.long_format(wide)
    expected = data.sort_values(["id", "wave"], ignore_index=True)
    pd.testing.assert_frame_equal(found[data.columns], expected)
    assert found.attrs["column_names_to_labels"] == {"a": "Sad"}
    listed = moe.long_format(wide.drop(columns="id"), {"c": ["b_2001", None, "b_2005"]})
    assert listed["c"].isna().tolist() == [False, True, False] * 9
    assert listed["c"].cat.ordered
    for given, message in (
        ((wide, "w{wave}{name}"), "No two columns"),
        ((wide, "_"), "must be like"),
        ((wide.assign(a=1),), "already has a column 'a'"),
        ((wide.assign(id=1),), "one row for each 'id'"),
        ((wide, {"a": ["a_2001"], "b": ["b_2001", "b_2003"]}), "one column for each wave"),
    ):
        with pytest.raises(ValueError, match=message):
            moe.long_format(*given)
