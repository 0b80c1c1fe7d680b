"""Direct effects on a regression with random effects, against the same slopes in its formula."""

import numpy as np
import pytest

import pymc_moe as moe
from pymc_moe.own_models.discovery import gate_of
from pymc_moe.sampling.pymc_points import PointMap
from tests.degrees.test_density import somewhere
from tests.examples import build_quietly, visits

FAMILIES = {"gaussian": ("u", "(1 + w | id)"), "poisson": ("n", "(1 | id)")}


def build(data, family, slopes="w", **options):
    response, effects = FAMILIES[family]
    experts = moe.Regression(f"{response} ~ {slopes} + {effects}", family)
    nodes = 41 if family == "poisson" else None
    return build_quietly(data, experts, "x", 2, unit="id", nodes=nodes, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_direct_effect_is_a_further_slope(family):
    model = build(visits(), family, direct="x", direct_by_class="time")
    arrays, x, _, log_f = somewhere(model)
    (experts,) = arrays.experts
    theta = x[arrays.slices[0]]
    in_formula, *_ = somewhere(build(visits(), family, "w + x + time"))
    (plain,) = in_formula.experts

    # Both models standardise their columns in the same way.
    of_host = experts.host.in_full(experts.host_theta(theta))
    slopes = experts.slopes(theta)[:, 0]
    plain_theta = np.empty(plain.size)
    plain_theta[plain.places] = np.hstack([of_host[:, :2], slopes, of_host[:, 2:]])
    assert slopes[0, 0] == slopes[1, 0] != 0
    assert slopes[0, 1] != slopes[1, 1]
    ((_, _, data),) = arrays.families()
    ((_, _, plain_data),) = in_formula.families()
    expected = plain.log_density(plain_theta, plain_data)[:, in_formula.observations.pattern]
    np.testing.assert_allclose(log_f, expected)

    owner = arrays.observations.owner
    classes = owner % 2
    results = []
    for each, point, prepared, mixture in (
        (experts, theta, data, arrays),
        (plain, plain_theta, plain_data, in_formula),
    ):
        (records,) = mixture.observations.records
        rng = np.random.default_rng(0)
        mean, drawn = each.effects_given(point, prepared, rng)
        effects = drawn[classes, mixture.observations.pattern[owner]]
        results.append(
            [
                each.shown_effects(mean),
                each.expected(point, records),
                each.given_effects(point, records, classes, effects, None),
                each.simulate(point, records, classes, owner, rng),
            ]
        )
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("family", FAMILIES)
def test_with_an_imputed_covariate_the_models_logp_has_the_samplers_likelihood(family):
    data = visits()
    data.loc[data["id"].isin([1, 4]), "x"] = np.nan
    model = build(data, family, direct="x", impute=True)
    arrays, x, *_ = somewhere(model)
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=7)
    state = arrays.start()
    state.x = x
    state.counts = arrays.rows.count(z, 2)
    points = PointMap(gate_of(model))
    point = points.write(state, model.initial_point(), list(points.names), rng) | {"allocation": z}
    membership = np.empty(state.counts.shape)
    total, _ = arrays.classify(x, membership)
    total += np.log(membership[z, arrays.rows.of_individual]).sum()
    logp = model.compile_logp([model["allocation"], *model.observed_RVs, *model.potentials])
    assert logp(point) == pytest.approx(total, rel=1e-8)
