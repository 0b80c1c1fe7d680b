import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe import limits
from pymc_moe.experts import updates
from pymc_moe.kernels.updates import laplace
from pymc_moe.kernels.updates.candidates import scan
from pymc_moe.kernels.updates.shared_variance import SharedVariance
from pymc_moe.kernels.updates.spare_variances import Pool
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import Observations
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.own_models.offset_term import UserOffset
from pymc_moe.priors import group_normal_gamma
from pymc_moe.sampling.moves import conditional, jump, rescale, rivals, swap
from pymc_moe.sampling.moves.informed import InformedMove
from pymc_moe.sampling.moves.joint import JointMove
from pymc_moe.sampling.moves.jump import JumpMove
from pymc_moe.sampling.moves.spike import SpikeMove
from pymc_moe.sampling.moves.sweep import Sweep
from pymc_moe.sampling.moves.term import TermMove
from tests.examples import FAMILIES, PRIORS, REGRESSIONS, build_quietly, tiny, tiny_with_gaps
from tests.geweke import LIMIT, worst_z


def build(family="bernoulli", prior="normal_gamma", **options):
    return moe.build_model(tiny(), FAMILIES[family], "x + w", 3, prior=PRIORS[prior], **options)


def plain(arrays):
    return Sweep(arrays, fast=False).moves


def spike_alone(arrays):
    return [SpikeMove(arrays), conditional.PermutationMove(arrays)]


def frozen(model, make_moves):
    """Tune on the model's own data, which has nothing to do with the test's draws."""
    arrays, rng = bound_model_of(model).arrays, np.random.default_rng(1)
    sweep, state = Sweep(arrays), arrays.start()
    for _ in range(60):
        sweep(state, rng, tune=True)
    tuning = {type(move): move.tuning for move in sweep.moves if isinstance(move, InformedMove)}

    def make(arrays):
        moves = make_moves(arrays)
        for move in moves:
            move.tuning = tuning.get(type(move))
        return moves

    return make


def joint_alone(arrays):
    return [JointMove(arrays), conditional.PermutationMove(arrays)]


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.thorough(every=3)
def test_plain_sweep_under_each_prior(prior):
    assert worst_z(build(prior=prior), plain, rounds=2, repeats=2) < LIMIT


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough(every=3)
def test_plain_sweep_with_each_family(family):
    assert worst_z(build(family), plain, n=500) < LIMIT


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.thorough
def test_spike_move_under_each_prior(prior):
    assert worst_z(build(prior=prior), spike_alone, rounds=1, repeats=4) < LIMIT


@pytest.mark.parametrize(
    ("gate", "prior"),
    [("region + x", moe.Ridge(30.0)), ("0 + region", moe.NormalGamma(0.5, 3.0, 20.0))],
)
@pytest.mark.parametrize("rare", [0.1, 0.4])
@pytest.mark.thorough
def test_spike_move_with_sparse_columns(gate, prior, rare, monkeypatch):
    monkeypatch.setattr("pymc_moe.sampling.moves.spike._RARE", rare)
    model = moe.build_model(tiny(), FAMILIES["bernoulli"], gate, 3, prior=prior)
    arrays = bound_model_of(model).arrays
    assert len(arrays.rows.sparse_columns(arrays.gate.has_intercept, np.arange(3)).rows)
    assert worst_z(model, spike_alone, n=1500, rounds=1, repeats=4) < LIMIT


@pytest.mark.thorough
def test_blocks_of_the_spike_move_share_their_spare_variances(monkeypatch):
    data = tiny().join(pd.DataFrame(np.random.default_rng(0).normal(size=(9, 10))).add_prefix("n"))
    gate = ["x", *data.columns[-10:]]
    model = build_quietly(data, FAMILIES["bernoulli"], gate, 3, prior=PRIORS["normal_gamma"])
    assert worst_z(model, spike_alone, rounds=1, repeats=4) < LIMIT
    # Variances that stay behind when their coefficients move.
    monkeypatch.setattr(
        "pymc_moe.sampling.moves.spike.Pool", lambda v, held, *rest: Pool(v, held.copy(), *rest)
    )
    assert worst_z(model, spike_alone, n=200, rounds=1, repeats=4) > LIMIT


@pytest.mark.thorough
def test_joint_move_of_the_gate_alone(monkeypatch):
    monkeypatch.setattr(limits, "MOST_DENSE_PARAMETERS", 15)
    model = with_gaps()
    moves = frozen(model, lambda arrays: [JumpMove(arrays), *joint_alone(arrays)])
    assert bound_model_of(model).arrays.sampler_plan.n_joint < bound_model_of(model).arrays.size
    assert worst_z(model, moves, n=500, rounds=1, repeats=3) < LIMIT
    target = Mixture.gate_target
    monkeypatch.setattr(Mixture, "gate_target", lambda arrays, x: target(arrays, -x))
    assert worst_z(model, moves, n=500, rounds=1, repeats=3) > LIMIT


@pytest.mark.thorough
@pytest.mark.parametrize(("most", "n_dense"), [(10, 9), (5, 0)])
def test_joint_moves_with_a_diagonal_mass(most, n_dense, monkeypatch):
    monkeypatch.setattr(limits, "MOST_DENSE_PARAMETERS", most)
    model = build("linear")
    moves = frozen(model, lambda arrays: [JumpMove(arrays), *joint_alone(arrays)])
    arrays = bound_model_of(model).arrays
    assert arrays.sampler_plan[:2] == (arrays.size, n_dense)
    assert worst_z(model, moves, n=300, rounds=1, repeats=3) < LIMIT
    target = Mixture.joint_target
    monkeypatch.setattr(
        Mixture, "joint_target", lambda *own: lambda x: [3 * v for v in target(*own)(x)]
    )
    assert worst_z(model, moves, n=300, rounds=1, repeats=3) > LIMIT


@pytest.mark.parametrize(
    "family", ["bernoulli", "gaussian", "linear", "ordinal", "counts", *REGRESSIONS]
)
@pytest.mark.thorough(every=3)
def test_joint_move(family):
    model = build(family)
    assert worst_z(model, frozen(model, joint_alone), n=500, rounds=1, repeats=3) < LIMIT


def with_gaps(family="bernoulli", prior="normal_gamma"):
    return build_quietly(
        tiny_with_gaps(), FAMILIES[family], "x + region", 3, prior=PRIORS[prior], impute=True
    )


def jump_alone(arrays):
    return [JumpMove(arrays), conditional.PermutationMove(arrays)]


@pytest.mark.parametrize(
    ("family", "prior"),
    [("bernoulli", "normal_gamma"), ("logistic", "ssvs"), ("mixed", "horseshoe")],
)
@pytest.mark.thorough
def test_jump_move(family, prior):
    model = with_gaps(family, prior)
    assert worst_z(model, frozen(model, jump_alone), n=500, rounds=1, repeats=10) < LIMIT


@pytest.mark.thorough
def test_jump_move_on_the_experts_slopes_beside_a_plain_gate():
    model = build("counts")
    assert worst_z(model, frozen(model, jump_alone), n=500, rounds=1, repeats=10) < LIMIT


@pytest.mark.thorough
def test_a_jump_without_its_return_density_is_caught(monkeypatch):
    model = with_gaps()
    moves = frozen(model, jump_alone)
    monkeypatch.setattr(jump, "scan", lambda *given: scan(*given) if len(given[5]) else 0.0)
    assert worst_z(model, moves, n=1500, rounds=1, repeats=10) > LIMIT


@pytest.mark.thorough
def test_whole_sweep_with_missing_covariates():
    model = with_gaps()
    assert worst_z(model, frozen(model, lambda arrays: Sweep(arrays).moves), n=500) < LIMIT


@pytest.mark.thorough
def test_swap_move(monkeypatch):
    monkeypatch.setattr(rivals, "_RIVAL_CORRELATION", 0.0)
    monkeypatch.setattr(rivals, "_LEAST_STANDARD_ERRORS", 0.5)
    monkeypatch.setattr(rivals, "_MOST_LOSS", 4.0)
    experts = moe.LinearRegression("u ~ x + w", PRIORS["normal_gamma"], dof=6.0, scale=8.0)
    model = build_quietly(tiny(), experts, "x + w + region", 3, prior=PRIORS["normal_gamma"])
    moves = frozen(model, lambda arrays: [swap.SwapMove(arrays), *joint_alone(arrays)[1:]])
    assert worst_z(model, moves, n=600, rounds=1, repeats=10) < LIMIT
    monkeypatch.setattr(swap.SwapMove, "_exchanged", lambda move, scales, two: scales)
    assert worst_z(model, moves, n=300, rounds=1, repeats=10) > LIMIT


@pytest.mark.thorough
def test_driven_swap(monkeypatch):
    monkeypatch.setattr(rivals, "_RARE_PER_INDIVIDUAL", 1e9)
    monkeypatch.setattr(rivals, "_RARE_IN_ALL", 1e9)
    monkeypatch.setattr(rivals, "_LEAST_STANDARD_ERRORS", 0.1)
    monkeypatch.setattr(swap, "_N_STEPS", 3)
    model = build_quietly(tiny(), FAMILIES["gaussian"], "x + w", 3, prior=moe.SSVS(0.1, 4.0))
    moves = frozen(model, lambda arrays: [swap.SwapMove(arrays)])
    assert worst_z(model, moves, n=500, rounds=1, repeats=25) < LIMIT
    drive = swap.SwapMove._drive
    monkeypatch.setattr(swap.SwapMove, "_drive", lambda *given: (drive(*given)[0], 1.0))
    assert worst_z(model, moves, n=500, rounds=1, repeats=25) > LIMIT


def by_term(family=FAMILIES["bernoulli"], data=tiny, **options):
    return build_quietly(data(), family, "region + x", 3, prior=PRIORS["group"], **options)


@pytest.mark.thorough
def test_the_shared_variances_update(monkeypatch):
    assert worst_z(by_term(), plain, rounds=2, repeats=2) < LIMIT
    draw = group_normal_gamma.draw_log_gig
    monkeypatch.setattr(
        group_normal_gamma, "draw_log_gig", lambda p, *rest: draw(0 * p + 0.3 - 0.5, *rest)
    )
    assert worst_z(by_term(), plain, rounds=2, repeats=2) > LIMIT


@pytest.mark.thorough
def test_spike_move_beside_shared_variances():
    assert worst_z(by_term(), spike_alone, rounds=1, repeats=4) < LIMIT


@pytest.mark.thorough
def test_term_move(monkeypatch):
    model = by_term(moe.LinearRegression("u ~ region + w", PRIORS["group"], dof=6.0, scale=8.0))
    moves = frozen(model, lambda arrays: [TermMove(arrays)])
    assert worst_z(model, moves, n=500, rounds=1, repeats=8) < LIMIT
    monkeypatch.setattr(SharedVariance, "log_ratio", lambda density, b: 0.0)
    assert worst_z(model, moves, n=500, rounds=1, repeats=8) > LIMIT


@pytest.mark.thorough
def test_whole_sweep_by_term_with_missing_covariates():
    model = by_term(data=tiny_with_gaps, impute=True)
    assert worst_z(model, frozen(model, lambda arrays: Sweep(arrays).moves), n=500) < LIMIT


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["ordinal", "counts"])
def test_a_laplace_step_without_its_proposal_density_is_caught(family, monkeypatch):
    monkeypatch.setattr(laplace.np, "log1p", np.zeros_like)
    assert worst_z(build(family), lambda a: [conditional.ExpertMove(a)], n=500) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("family", REGRESSIONS)
def test_a_wrong_likelihood_is_caught(family, monkeypatch):
    """The predictor is shifted in the density, but not in PyMC's simulation."""
    kind = FAMILIES[family].likelihood
    right = kind.log_density
    monkeypatch.setattr(kind, "log_density", lambda own, eta, *rest: right(own, eta + 2, *rest))
    assert worst_z(build(family), lambda a: [conditional.ExpertMove(a)], n=500) > LIMIT


@pytest.mark.parametrize("moves", [plain, joint_alone])
@pytest.mark.thorough
def test_moves_with_units(moves):
    model = with_units()
    assert worst_z(model, frozen(model, moves), n=400, rounds=2) < LIMIT


@pytest.mark.thorough
def test_an_update_that_runs_more_often_beside_a_small_class(monkeypatch):
    # Among nine individuals, a class is then small in some sweeps and not in others.
    monkeypatch.setattr(updates, "_FEW", 1.5)

    def moves(arrays):
        return [conditional.ExpertMove(arrays, rate=0.9), conditional.PolyaGammaMove(arrays)]

    assert worst_z(build("counts"), moves, n=500) < LIMIT


def with_units():
    data = tiny().assign(id=[0, 1, 2, 0, 3, 1, 0, 4, 4])
    data["x"] = data.groupby("id")["x"].transform("first")
    experts = [moe.Bernoulli(["a", "b"]), moe.LinearRegression("u ~ w", dof=6.0, scale=8.0)]
    return moe.build_model(data, experts, "x", 3, prior=PRIORS["normal_gamma"], unit="id")


@pytest.mark.thorough
def test_counting_a_units_rows_as_a_fraction_is_caught(monkeypatch):
    model, to_records = with_units(), Observations.to_records
    monkeypatch.setattr(Observations, "to_records", lambda *given: 0.4 * to_records(*given))
    assert worst_z(model, plain, n=400, rounds=2) > LIMIT


def with_offset():
    data = tiny()
    with pm.Model(coords={"component": range(3), "school": range(2)}) as model:
        u = pm.Gamma("spread", 4, 2) * pm.Normal("u", dims=("school", "component"))
        z = moe.Gate("z", data, "x + w", prior=PRIORS["normal_gamma"], offset=u[np.arange(9) % 2])
        pm.StudentT("y", 5, mu=pm.Normal("mu", 0, 2, dims="component")[z])
    return model


@pytest.mark.parametrize(("moves", "n"), [(plain, 1200), (lambda a: [SpikeMove(a)], 4000)])
@pytest.mark.thorough(every=3)
def test_the_gates_moves_with_an_offset(moves, n, monkeypatch):
    model = with_offset()
    assert worst_z(model, moves, n=n, rounds=1, repeats=3) < LIMIT
    monkeypatch.setattr(
        UserOffset, "offset", lambda term, x, beta, seen, rows: np.zeros((3, len(seen.rows.weight)))
    )
    assert worst_z(model, moves, n=n, rounds=1, repeats=3) > LIMIT


@pytest.mark.thorough
def test_rescale_move(monkeypatch):
    model = with_offset()
    assert worst_z(model, lambda a: [rescale.RescaleMove(a)], n=200, rounds=1, repeats=4) < LIMIT
    right = rescale.RescaleMove._log_prior_and_drift

    def without_jacobian(move, theta, scaled):
        value, drift = right(move, theta, scaled)
        return value + len(scaled.effects) * theta[scaled.log_spread], drift

    monkeypatch.setattr(rescale.RescaleMove, "_log_prior_and_drift", without_jacobian)
    assert worst_z(model, lambda a: [rescale.RescaleMove(a)], n=200, rounds=1, repeats=4) > LIMIT


@pytest.mark.slow
def test_whole_sweep_with_an_offset():
    model = with_offset()
    assert (
        worst_z(model, frozen(model, lambda a: Sweep(a).moves), n=500, rounds=1, repeats=2) < LIMIT
    )


def test_whole_sweep_with_no_baseline():
    model = build(baseline=None)
    assert worst_z(model, frozen(model, lambda arrays: Sweep(arrays).moves), n=500) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "prior"),
    [(f, "normal_gamma") for f in FAMILIES] + [("bernoulli", p) for p in PRIORS][1:],
)
def test_whole_sweep_at_length(family, prior):
    model = build(family, prior)
    moves = frozen(model, lambda arrays: Sweep(arrays).moves)
    assert worst_z(model, moves, n=3000, rounds=4) < LIMIT


def test_the_papers_printed_sign_is_caught(monkeypatch):
    """The mean with κ − ΩC, as printed."""
    remembered = {}
    draw = conditional.draw_coefficients
    contrast = conditional.logit.contrast

    def remember(eta, log_f, k, c, *rest):
        contrast(eta, log_f, k, c, *rest)
        remembered["C"] = c.copy()

    monkeypatch.setattr(conditional.logit, "contrast", remember)
    monkeypatch.setattr(
        conditional,
        "draw_coefficients",
        lambda x, omega, target, *rest: draw(x, omega, target - 2 * omega * remembered["C"], *rest),
    )
    assert worst_z(build(), plain, n=300) > 2 * LIMIT


def test_permuting_the_baseline_is_caught():
    """Subtracting a new baseline's row and carrying on changes the target."""

    def permute_all(arrays):
        def move(state, rng, tune):
            order = rng.permutation(3)
            state.x, state.counts = state.x[arrays.places(order)], state.counts[order]
            arrays.gate.beta(state.x)[:] -= arrays.gate.beta(state.x)[0].copy()

        return [*plain(arrays), move]

    assert worst_z(build(), permute_all, n=300) > 2 * LIMIT
