"""The benchmarks keep up with the package, and their peers get our own likelihood."""

import importlib
import inspect

import pytest

from benchmarks import samplers
from benchmarks.__main__ import GROUPS
from benchmarks.marginal import marginal_model, starting_point
from benchmarks.problems import build
from pymc_moe.own_models.discovery import bound_model_of


@pytest.mark.parametrize("group", GROUPS)
def test_each_job_names_a_function_that_takes_its_arguments(group):
    for module, name, *arguments in GROUPS[group]:
        function = getattr(importlib.import_module(f"benchmarks.{module}"), name)
        assert inspect.signature(function).bind(*arguments).args == tuple(arguments)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
def test_stepmix_can_fit_the_rows_that_it_is_given():
    pytest.importorskip("stepmix")
    assert samplers.stepmix("separated", 1)["converged"]


@pytest.mark.thorough
@pytest.mark.parametrize("problem", ["separated", "counts", "units", "growth", "panel"])
def test_nuts_has_the_same_likelihood_up_to_a_constant(problem):
    model, gaps = build(problem), []
    for seed in (1, 2):
        marginal, start = marginal_model(model, seed)
        given = {marginal[name]: value for name, value in start.items()}
        theirs = marginal["y"].eval(given, on_unused_input="ignore", mode="FAST_COMPILE")
        gaps.append(theirs - bound_model_of(model).arrays.classify(starting_point(model, seed))[0])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)
