import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe import limits
from pymc_moe.fitting import sample, stopping
from tests.examples import DESIGN, ITEMS, fit, reference, sampled, survey

CHECKED = {"until_converged": True, "compute_convergence_checks": True}


def small():
    return moe.build_model(survey(200), moe.Bernoulli(ITEMS), "x", 2)


def assert_converged(model, idata):
    checks = moe.summary(model, idata).diagnostics
    assert checks.rhat <= 1.01
    assert checks.ess >= 400


def test_chains_go_on_and_keep_every_draw(capsys):
    idata = fit(model := small(), 20, cores=2, progressbar=True, log_likelihood=True, **CHECKED)
    assert_converged(model, idata)
    assert "(aim 1.01)" in capsys.readouterr().err
    whole = fit(model, idata.posterior.sizes["draw"])
    np.testing.assert_array_equal(idata.posterior["beta"], whole.posterior["beta"])
    assert idata.log_likelihood.sizes["draw"] == whole.posterior.sizes["draw"]


def test_under_a_design():
    model = moe.build_model(sampled(), moe.Bernoulli(ITEMS), "x", 2, survey=DESIGN)
    assert_converged(model, fit(model, 100, tune=150, **CHECKED))


def test_the_cap_on_time_is_told_and_saved(tmp_path):
    with pytest.warns(moe.FitWarning, match=r"after 100 draws.*max_seconds=0\.001"):
        idata = fit(model := small(), 100, max_seconds=0.001, **CHECKED)
    moe.save(tmp_path / "fit.nc", model, idata)
    assert "max_seconds" in str(moe.summary(*moe.load(tmp_path / "fit.nc")).diagnostics)


def test_the_cap_on_memory(monkeypatch):
    needs = []
    monkeypatch.setattr(limits, "check_memory", lambda n, *words: needs.append(n))
    fit(model := small(), 100)
    monkeypatch.undo()
    monkeypatch.setenv("PYMC_MOE_MEMORY_GB", str(8.1 * max(needs) / 1e9))
    with pytest.warns(moe.FitWarning, match="memory limit"):
        fit(model, 100, **CHECKED)


def test_chains_in_different_modes_end_early():
    """Two classes can split the four corners of a square by either side."""
    rng = np.random.default_rng(0)
    half = rng.normal(np.tile([[-3, -3], [-3, 3], [3, -3], [3, 3]], (25, 1)), 0.5)
    data = pd.DataFrame(np.vstack([half, half[:, ::-1]]), columns=["u", "v"])
    model = moe.build_model(data, moe.Gaussian(["u", "v"], "diagonal"), "1", 2)
    idata = fit(model, 300, chains=4, until_converged=True, random_seed=3)
    assert "several solutions" in idata.posterior.attrs["not_converged"]
    assert idata.posterior.sizes["draw"] < 3000


def test_an_interruption_keeps_the_earlier_rounds(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(stopping.Stopping, "decide", interrupt)
    with pytest.warns(moe.FitWarning, match="interrupted: 2 chains have 30 draws"):
        fit(small(), 30, until_converged=True)


def test_select_classes_takes_it():
    options = {"draws": 50, "tune": 60, "chains": 2, "progressbar": False, "random_seed": 1}
    found = moe.select_classes(
        survey(200), moe.Bernoulli(ITEMS), "x", [1, 2], until_converged=True, **options
    )
    assert_converged(*found.fits[2])


@pytest.fixture
def short_defaults(monkeypatch):
    monkeypatch.setattr(sample, "FIRST_DRAWS", 100)
    monkeypatch.setattr(sample, "MOST_DRAWS", 150)


def test_with_no_draws_the_chains_go_on_to_a_limit(short_defaults):
    with pytest.warns(moe.FitWarning, match="after 150 draws.*default's limit"):
        idata = fit(model := small(), None, compute_convergence_checks=True)
    np.testing.assert_array_equal(idata.posterior["beta"], fit(model, 150).posterior["beta"])
    assert fit(model, None, until_converged=False).posterior.sizes["draw"] == 100
    assert_converged(model, fit(model, None, until_converged=True))


def own_model():
    y = np.random.default_rng(0).normal(np.tile([-3, 3], 25))
    with pm.Model(coords={"component": range(2)}) as model:
        z = moe.Gate("z", survey(50), "x")
        pm.Normal("y", pm.Normal("mu", 0, 5, dims="component")[z], observed=y)
    return model


@pytest.mark.thorough
def test_a_model_of_ones_own_runs_afresh_until_it_converges():
    idata = fit(model := own_model(), 50, tune=100, **CHECKED)
    assert_converged(model, idata)


@pytest.mark.thorough
@pytest.mark.parametrize("iterations", [5, 40])
def test_an_interruption_keeps_the_last_whole_run_of_ones_own(monkeypatch, iterations):
    runs, whole_sample = [], pm.sample

    def interrupt_the_second_run(trace, draw):
        if len(runs) == 2 and draw.draw_idx == iterations:
            raise KeyboardInterrupt

    def watched_sample(draws, **options):
        runs.append(draws)
        return whole_sample(draws, callback=interrupt_the_second_run, **options)

    monkeypatch.setattr(pm, "sample", watched_sample)
    with pytest.warns(moe.FitWarning, match="interrupted: 2 chains have 20 draws"):
        fit(own_model(), 20, tune=20, until_converged=True)


@pytest.mark.thorough
def test_the_weakly_identified_lsay_classes_converge():
    data = pd.read_csv(reference("data/lsay.csv"))
    model = moe.build_model(data, moe.Bernoulli(data.columns[:5]), "1", 4)
    assert_converged(model, fit(model, 1000, tune=500, chains=4, until_converged=True))
