import os
import signal
import subprocess
import sys
import threading

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe.compat import groups_of
from pymc_moe.kernels.membership import logit
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling import chains
from tests.examples import ITEMS, fit, fitted, mean, survey


@pytest.mark.parametrize("mp_ctx", ["fork", "spawn"])
@pytest.mark.thorough
def test_a_seed_fixes_the_draws_in_any_process(mp_ctx, monkeypatch):
    model = fitted()[1]
    one = fit(model, 40, chains=3).posterior["beta"]
    monkeypatch.setattr(chains, "_TURN", 0.002)
    np.testing.assert_array_equal(
        one, fit(model, 40, chains=3, cores=2, mp_ctx=mp_ctx).posterior["beta"]
    )
    assert len(np.unique(one[:, :, 1, 0])) > 110
    assert not np.array_equal(one, fit(model, 40, chains=3, random_seed=2).posterior["beta"])


def test_nothing_of_size_draws_by_rows_is_kept_unless_asked():
    data, model, idata = fitted()
    assert not any({"draw", "obs"} <= set(group.dims) for group in groups_of(idata).values())
    kept = fit(model, 300, keep_allocations=True)
    frequency = (kept.posterior["allocation"] == 1).mean(("chain", "draw"))
    np.testing.assert_allclose(
        frequency, moe.membership(model, kept)[1], atol=4.5 * 0.5 / np.sqrt(600)
    )
    np.testing.assert_array_equal(kept.observed_data["items"], data[ITEMS])


# ArviZ divides by the zero variance of the reference class's row, and says so.
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Your data appears to have a single")
def test_arviz_works_on_the_result():
    idata = fitted(2, "x")[2]
    assert "beta[1, x]" in az.summary(idata).index
    assert float(az.rhat(idata)["p"].max()) < 1.03
    assert az.plot_trace(idata) is not None
    plt.close("all")


@pytest.mark.parametrize(
    ("baseline", "reference"), [("largest", 0), (1, 1), ("smallest", 2), (None, 0)]
)
def test_every_form_of_baseline(baseline, reference):
    idata = fit(
        moe.build_model(survey(500, 3), moe.Bernoulli(ITEMS), "x", 3, baseline=baseline), chains=3
    )
    assert not idata.posterior["beta"].sel(component=reference).any()
    if baseline is not None:
        assert (idata.sample_stats["baseline_class"] == reference).all()
    truth = np.array([0, 1.5, -1.0])
    np.testing.assert_allclose(mean(idata, "beta")[:, 1], truth - truth[reference], atol=0.55)


@pytest.mark.parametrize(
    ("baseline", "zero"),
    [("largest", "many"), ("smallest", "few"), ("other", "other"), (None, "many")],
)
def test_partly_known_labels_name_the_classes(baseline, zero):
    data = survey(300, 3)
    truth = data["z"].map(dict(enumerate(["many", "other", "few"])))
    model = moe.build_model(
        data.assign(known=truth[:100]), moe.Bernoulli(ITEMS), "x", labels="known", baseline=baseline
    )
    idata = fit(model, keep_allocations=True)
    assert not idata.posterior["beta"].sel(component=zero).any()
    assert idata.posterior["allocation"].shape[-1] == 200
    found = moe.membership(model, idata)
    assert (found[:100].max(axis=1) == 1).all()
    assert (found.idxmax(axis=1) == truth).mean() > 0.93


def test_classes_beyond_the_labels_are_found():
    data = survey(500, 3).assign(
        known=lambda d: np.where((d["z"] == 0) & (d.index < 20), "seen", None)
    )
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x", 3, labels="known")
    found = moe.membership(model, fit(model))
    assert list(found.columns) == ["seen", "unlabelled 1", "unlabelled 2"]
    assert (found.to_numpy().argmax(axis=1) == data["z"]).mean() > 0.9


@pytest.mark.parametrize(
    "experts", [moe.Bernoulli(ITEMS), moe.Gaussian(["u", "v"]), moe.LinearRegression("u ~ w")]
)
def test_empty_classes_are_drawn_from_the_prior(experts):
    model = moe.build_model(survey(5), experts, "x", 5)
    with pytest.warns(moe.FitWarning):
        idata = fit(model, keep_allocations=True, compute_convergence_checks=True)
    assert all(np.isfinite(values).all() for values in idata.posterior.data_vars.values())
    assert len(np.unique(idata.posterior["allocation"][0, -1])) < 5


def test_the_search_avoids_poor_modes():
    """Nine tight clusters: a chain from a random start almost always merges two of them."""
    rng = np.random.default_rng(0)
    centres = np.indices((3, 3)).reshape(2, 9).T
    model = moe.build_model(
        centres[np.arange(360) % 9] + rng.normal(0, 0.08, (360, 2)), moe.Gaussian([0, 1]), "1", 9
    )
    for seed in range(3):
        np.testing.assert_allclose(
            mean(fit(model, 20, tune=5, random_seed=seed), "share"), 1 / 9, atol=0.02
        )


def test_the_users_deterministics_are_sampled_and_relabelled():
    with moe.build_model(survey(200, 3), moe.Bernoulli(ITEMS), "x", 3) as model:
        pm.Deterministic("total", model["p"].sum(axis=1), dims="component")
    posterior = fit(model, 100).posterior
    np.testing.assert_allclose(posterior["total"], posterior["p"].sum("item"))
    assert "allocation" not in posterior


INTERRUPTED = """
import sys, pymc_moe as moe
from pymc_moe.fitting import own_loop
from contextlib import nullcontext
data = moe.datasets.simulate_survey(100, 1)
model = moe.build_model(data, moe.Bernoulli(["tv", "radio"]), "age", 2)
said = []
def announce(done):
    if done > 600 and not said:
        said.append(print("running", flush=True))
assert own_loop.progress_bar
own_loop.progress_bar = lambda *arguments: nullcontext(announce)
idata = moe.sample(model, 10**6, tune=10, chains=3, cores=int(sys.argv[1]))
print(idata.posterior.sizes["draw"], idata.posterior.attrs["reference_class"])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.thorough
def test_ctrl_c_returns_what_was_drawn(cores):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, str(cores)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout.readline() == "running\n"
        os.killpg(process.pid, signal.SIGINT)
        out, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    assert 100 < int(out.split()[0]) < 10**6
    assert "Sampling was interrupted" in errors


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"tune": -1},
        {"chains": 1.5},
        {"cores": 0},
        {"random_seed": "x"},
        {"mp_ctx": "thread"},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        moe.sample(fitted()[1], **options)


def test_spare_cores_share_the_rows_and_change_no_draw(monkeypatch):
    model, threads = moe.build_model(survey(20_000), moe.Bernoulli(ITEMS), "x", 2), set()
    arrays, whole = bound_model_of(model).arrays, logit.likelihood_gradient
    x, rows = np.random.default_rng(0).standard_normal(arrays.size), arrays.rows
    given = arrays.gate.beta(x), arrays.log_density(x)
    expected = whole(given[0], rows.x, given[1], rows.pattern, rows.weight, 0)
    for found, own in zip(rows.likelihood_gradient(*given), expected, strict=True):
        np.testing.assert_allclose(found, own, rtol=1e-9)

    def watched(*arguments):
        threads.add(threading.get_ident())
        return whole(*arguments)

    monkeypatch.setattr(logit, "likelihood_gradient", watched)
    alone = fit(model, 5, tune=5, chains=1, cores=1).posterior["beta"]
    assert len(threads) == 1
    np.testing.assert_array_equal(fit(model, 5, tune=5, chains=1, cores=3).posterior["beta"], alone)
    assert len(threads) > 1


def test_initvals_and_target_accept():
    model = moe.build_model(survey(300), moe.Bernoulli(ITEMS), "x", 2)
    starts = [{"p": np.tile([[0.1], [0.9]], 6)}, None]
    stats = fit(model, 50, initvals=starts, target_accept=0.99).sample_stats
    assert stats["baseline_class"].mean("draw").to_numpy().tolist() == [1, 0]
    bold = fit(model, 50, target_accept=0.3).sample_stats
    assert stats["joint_step_size"].max() < bold["joint_step_size"].min()
    for bad, message in (
        ({"q": 1}, "names 'q'"),
        ([{}], "list of 2"),
        ({"p": np.full((2, 6), 2.0)}, "outside"),
    ):
        with pytest.raises(ValueError, match=message), np.errstate(all="ignore"):
            fit(model, initvals=bad)
