import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.evidence import criteria
from pymc_moe.fitting import candidate
from pymc_moe.fitting.ranking import Selection
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from tests.examples import ITEMS, fit, fitted, survey

QUICK = {
    "draws": 200,
    "tune": 60,
    "chains": 2,
    "target_mcse": 0.3,
    "random_seed": 1,
    "progressbar": False,
}


def select(n_classes, **options):
    return moe.select_classes(
        survey(150, gaps=0.1), moe.Bernoulli(ITEMS), "x", n_classes, **QUICK | options
    )


@cache
def local():
    return select(range(1, 4))


def test_the_true_number_wins():
    choice = local()
    assert choice.best == 2 == choice.table["bic"].idxmin()
    assert choice.table["probability"].sum() == pytest.approx(1)
    assert choice.table.drop(columns="note").notna().all(axis=None)
    assert moe.membership(*choice.fits[2]).shape == (150, 2)
    assert "favours K = 2" in str(choice)


@pytest.mark.thorough
def test_dask_gives_the_same_table_though_a_worker_is_lost(monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    expected, real, lost = local().table, candidate.disagreement, []

    def kill_one(arrays, draws):
        """Chains have come back, and other models' are on their way."""
        if not lost:
            lost.append(next(iter(cluster.workers.values())).pid)
            os.kill(lost[0], signal.SIGKILL)
        return real(arrays, draws)

    monkeypatch.setattr(candidate, "disagreement", kill_one)
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        table = select(range(1, 4), executor=client).table
    assert lost
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


def test_the_parts_of_a_fit_go_to_the_executor_and_change_no_number():
    class Counting(ThreadPoolExecutor):
        def submit(self, task):
            names.append(task.args[0].args[0].func.__name__)
            return super().submit(task)

    names = []
    with Counting(3) as threads:
        table = select(range(1, 4), executor=threads).table
    same = ["log_evidence", "mcse", "loo", "bic", "entropy"]
    pd.testing.assert_frame_equal(table[same], local().table[same], check_exact=True)
    assert names.count("_run_to_the_end") == 6
    assert {"_probe", "_extend_and_estimate", "_solution_columns", "_result_or_error"} < set(names)


def test_by_default_only_the_chosen_model_is_sampled(capsys):
    choice = select(range(1, 4), draws=None, progressbar=True)
    table = choice.table
    exact = local().table
    assert table["bound"].tolist() == ["upper", "", "upper"]
    assert table["sampled"].tolist() == [False, True, False]
    assert "brief" not in table
    assert list(choice.fits.sampled) == [choice.best] == [2]
    assert choice.fits[2].idata.posterior.sizes["draw"] == 1000
    assert table["log_evidence"][2] == pytest.approx(exact["log_evidence"][2], abs=0.7)
    assert (table["log_evidence"] > exact["log_evidence"])[[1, 3]].all()
    assert table["log_likelihood"].tolist() == pytest.approx(exact["log_likelihood"], abs=0.05)
    assert "bound" not in exact
    assert "sampled" not in exact

    lines = capsys.readouterr().err
    assert lines.index("The maxima of the likelihood") < lines.index("Sampling K = 2.")
    assert lines.index("Sampling K = 2.") < lines.index("K = 2 is fitted")
    assert lines.count("is fitted") == 1
    assert choice.reason.startswith(
        "The evidence favours K = 2: it leads fewer classes by at least"
    )
    assert choice.formatted()["log evidence"].str.startswith("≤").tolist() == [True, False, True]
    assert "upper bound" in moe.plot_evidence(choice).get_legend_handles_labels()[1]
    assert list(choice.fits.sampled) == [2]


def test_a_model_that_was_not_needed_is_sampled_when_it_is_asked_for(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        choice = select([1, 2], draws=None, executor=pool, cores=1)
    moe.report(*choice.fits[2], tmp_path / "report.md", selection=choice)
    assert "Laplace's method" in (tmp_path / "report.md").read_text("utf-8")
    assert list(choice.fits) == [1, 2]
    assert 1 in choice.fits
    assert list(choice.fits.sampled) == [2]
    assert choice.fits[1].idata.posterior.sizes["draw"] == 1000
    assert choice.fits[1] is choice.fits[1]
    assert choice.fits.get(3) is None


def test_the_chains_start_from_the_modes_that_were_found(monkeypatch):
    monkeypatch.setattr("pymc_moe.fitting.own_loop.find_modes", None)
    with ThreadPoolExecutor(1) as pool:
        choice = select([1, 2], evidence=False, executor=pool)
    assert list(choice.fits.sampled) == [1, 2]


def test_a_refined_model_gets_its_whole_run_even_if_it_needs_no_term():
    choice = select([1, 2], draws=None, refine=True)
    assert (choice.best, choice.table.loc[2, "n_terms"]) == (2, 0)
    assert choice.fits[2].idata.posterior.sizes["draw"] == 1000
    assert moe.summary(*choice.fits[2]).refinement is not None


@pytest.mark.parametrize(
    "dies",
    [
        False,
        pytest.param(True, marks=pytest.mark.skipif(sys.platform != "linux", reason="needs fork")),
    ],
)
def test_one_failure_loses_nothing_else(dies, monkeypatch):
    expected, real = local().table.loc[2, "log_evidence"], criteria.leave_one_out

    def fragile(arrays, x):
        if arrays.n_classes == 1:
            os._exit(1) if dies else 1 / 0
        return real(arrays, x)

    monkeypatch.setattr(criteria, "leave_one_out", fragile)
    with ThreadPoolExecutor(1) as threads, pytest.warns(moe.FitWarning, match="K = 1 failed"):
        choice = select(range(1, 4), executor=None if dies else threads)
    assert list(choice.fits) == [2, 3]
    assert choice.table.loc[2, "log_evidence"] == expected
    assert "failed" in str(choice)


def test_unreliable_evidence_is_never_ranked_silently():
    rows = local().table.to_dict("index")
    rows[2] |= {"reliable": False, "evidence_reliable": False, "note": "It did not converge."}
    choice = Selection.rank(rows, local().fits)
    assert list(choice.warnings()) == [
        "K = 2 is ranked on unreliable evidence. It did not converge."
    ]
    assert "unreliable" in choice._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_classes": 3}, "range"),
        ({"n_classes": [0, 1]}, "n_classes"),
        ({"executor": 4}, "executor"),
        ({"draws": 5}, "draws"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        select(**{"n_classes": [1]} | options)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # from so few draws
def test_arviz_compares_models_by_the_summed_out_likelihood(monkeypatch):
    data, model, idata = fitted(2, "x")
    fits = {
        "two": moe.compute_log_likelihood(model, idata),
        "one": fit(moe.build_model(data, moe.Bernoulli(ITEMS), "x", 1), 300, log_likelihood=True),
    }
    np.testing.assert_allclose(
        fits["two"].log_likelihood["responses"].sum("obs"),
        idata.sample_stats["log_likelihood_total"],
    )
    assert list(az.compare(fits).index) == ["two", "one"]
    monkeypatch.setattr(criteria, "_CHUNK", 50_000)
    loo, _ = criteria.leave_one_out(
        bound_model_of(model).arrays, Draws.read(bound_model_of(model), idata).x
    )
    theirs = az.loo(fits["two"])
    assert loo == pytest.approx(
        theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo, abs=0.1
    )


@pytest.mark.parametrize(("options", "tune"), [({}, 480), ({"until_converged": True}, 60)])
def test_chains_that_disagree_get_a_longer_warm_up_if_time_is_left(options, tune, monkeypatch):
    assert local().fits[2].idata.posterior.attrs["tuning_steps"] == 60
    monkeypatch.setattr(candidate, "disagreement", lambda arrays, draws: "They do.")
    with ThreadPoolExecutor(1) as pool, warnings.catch_warnings(action="ignore"):
        choice = select([2], executor=pool, max_seconds=1e-3, **options)
    assert choice.fits[2].idata.posterior.attrs["tuning_steps"] == tune


def test_a_row_carries_its_fits_warning(monkeypatch):
    monkeypatch.setattr("pymc_moe.results.diagnostics.rhat", lambda x: np.full(x.shape[2], 1.29))
    run = {"draws": 100, "tune": 50, "chains": 2, "progressbar": False, "random_seed": 1}
    with ThreadPoolExecutor(1) as pool, pytest.warns(moe.FitWarning, match="K = 2.*R-hat is 1.29"):
        found = moe.select_classes(
            survey(100), moe.Bernoulli(ITEMS), "1", [2], executor=pool, **run
        )
    assert not found.table.loc[2, "reliable"]
    assert found.table.loc[2, "evidence_reliable"]
    assert found.formatted().loc[2, "reliable"] == "evidence only"
    assert next(found.warnings()).startswith("K = 2 has reliable evidence, so its rank stands")
    assert "not reliable" not in moe.plot_evidence(found).get_legend_handles_labels()[1]


def test_rows_stored_with_one_verdict_keep_it_for_the_evidence():
    rows = local().table.drop(columns="evidence_reliable").to_dict("index")
    rows[2]["reliable"] = False
    table = Selection.rank(rows, local().fits).table
    assert table["evidence_reliable"].tolist() == table["reliable"].tolist()
    assert not table.loc[2, "evidence_reliable"]
