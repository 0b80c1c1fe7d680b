"""The method sets the replicates' scales, and weights that contradict it are refused."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, hadamard

import pymc_moe as moe
from pymc_moe.model.specification import Specification
from pymc_moe.output.saved.migrations import Stored, migrated
from pymc_moe.output.saved.specification import from_json, to_json

SIZES = [2, 3, 4, 2, 3, 5, 2, 2, 3, 4]
STRATIFIED_SCALES = np.repeat([(n - 1) / n for n in SIZES], SIZES)
HALVES = np.kron(hadamard(32)[1:], [[1], [-1]])


def delete_one(sizes):
    return 1.0 + block_diag(*((1 - np.eye(n)) * n / (n - 1) - 1 for n in sizes))


def paired(step=1.0):
    return 1.0 + step * np.kron(np.eye(30), [[1], [-1]])


def calibrated(factors):
    return factors * np.random.default_rng(0).normal(1.0, 0.04, factors.shape)


def table_and_survey(factors, **options):
    weight = np.random.default_rng(1).uniform(20, 60, len(factors))
    table = pd.DataFrame(factors * weight[:, None]).add_prefix("r")
    return table.assign(w=weight), moe.Survey("w", replicates=list(table), **options)


def scales_of(table, survey):
    return survey.sampled(table, survey.row_weights(table)).scales


@pytest.mark.parametrize(
    ("factors", "options", "expected"),
    [
        (calibrated(delete_one([20])), {"method": "jk1"}, 19 / 20),
        (np.hstack([delete_one([20]), np.ones((20, 9))]), {"method": "jk1"}, 19 / 20),
        (delete_one([20]), {"method": "jackknife"}, 19 / 20),
        (paired(0.6), {"method": "jk2"}, 1.0),
        (calibrated(paired()), {"method": "jackknife"}, 1.0),
        (np.hstack([paired(), np.ones((60, 50))]), {"method": "jackknife"}, 1.0),
        (
            1 + np.kron(np.eye(12), [[0.5, 0.5], [0.5, -1], [-1, 0.5]]),
            {"method": "jackknife"},
            1.0,
        ),
        (delete_one(SIZES), {"method": "jkn"}, STRATIFIED_SCALES),
        (delete_one(SIZES), {"method": "jackknife"}, STRATIFIED_SCALES),
        (
            calibrated(delete_one(SIZES)),
            {"method": "jkn", "scale": STRATIFIED_SCALES},
            STRATIFIED_SCALES,
        ),
        (calibrated(delete_one([2] * 15)), {"method": "jkn", "scale": 0.5}, 0.5),
        (calibrated(1 + 0.7 * HALVES), {"method": "fay", "fay": 0.3}, 1 / 32 / 0.49),
        (paired()[:, :15], {"method": "other", "scale": 0.3}, 0.3),
    ],
)
def test_the_method_gives_the_published_scale(factors, options, expected):
    np.testing.assert_allclose(scales_of(*table_and_survey(factors, **options)), expected)


@pytest.mark.parametrize(
    ("factors", "options", "message"),
    [
        (calibrated(delete_one([20])), {"method": "jackknife"}, "'jk1'.*'jk2'.*'jkn'"),
        (paired(0.6), {"method": "jackknife"}, "do not show which kind"),
        (calibrated(delete_one(SIZES)), {"method": "jkn"}, "give scale= one number for each"),
        (delete_one([20]), {"method": "jk2"}, "Every row is left out"),
        (paired(), {"method": "jk1"}, "Not every row is left out"),
        (delete_one([8] * 4), {"method": "jk1"}, "only its own stratum"),
        (calibrated(delete_one([2] * 15)), {"method": "jk1"}, "vary 1.9 times"),
        (paired()[:, :20], {"method": "jk2"}, "vary in none of the 20 replicates"),
        (delete_one([30])[:, :20], {"method": "jk1"}, "vary in none"),
        (1 + HALVES, {"method": "jk2"}, "vary 32 times"),
        (1 + 0.5 * HALVES, {"method": "fay", "fay": 0.3}, "fay=0.3 implies.*coefficient of 0.5"),
        (1 + 0.7 * HALVES, {"method": "fay", "fay": 0.5}, "coefficient of 0.3"),
        (1 + 0.7 * HALVES, {"method": "sdr"}, "method='sdr' implies"),
        (1 + 0.7 * HALVES, {"method": "bootstrap"}, "give that as scale="),
        (1 + HALVES, {"method": "brr", "scale": 1}, "give method='other'"),
        (paired(), {"method": "other"}, "give scale="),
        (paired(), {"method": "jkn", "scale": [0.5, 0.5]}, "each of the 30 replicates"),
        (paired(), {"method": "jkn", "scale": [0.0] * 30}, "scale must be a positive"),
    ],
)
def test_weights_that_contradict_the_method_are_refused(factors, options, message):
    with pytest.raises(ValueError, match=message):
        scales_of(*table_and_survey(factors, **options))


@pytest.mark.parametrize(
    ("text", "ends", "count"),
    [
        ("AB01-AB020", ("AB01", "AB020"), 20),
        ("w01-w20", ("w01", "w20"), 20),
        ("w001-w120", ("w001", "w120"), 120),
        ("w10-w100", ("w10", "w100"), 91),
    ],
)
def test_a_range_ends_in_the_names_that_are_written(text, ends, count):
    names = moe.Survey(replicates=text, method="brr").replicates
    assert (names[0], names[-1]) == ends
    assert len(names) == count


@pytest.mark.parametrize(
    ("factors", "method", "expected", "n_doubts"),
    [
        (paired(), "jackknife", 1.0, 0),
        (paired(0.8), "jackknife", 1 / 0.64, 1),
        (1 + 0.5 * HALVES, "brr", 1 / 32, 1),
    ],
)
def test_a_stored_fit_keeps_its_scales(factors, method, expected, n_doubts):
    table, survey = table_and_survey(factors, method=method)
    spec = Specification(moe.Bernoulli(["a"]), "1", 2, survey=survey)
    stored = migrated(Stored(table, spec, []), 3)
    saved_again = from_json(to_json(stored.specification))
    np.testing.assert_allclose(scales_of(table, saved_again.survey), expected)
    assert len(stored.doubts) == n_doubts
