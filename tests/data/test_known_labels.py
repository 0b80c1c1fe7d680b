"""Codes for no answer in a column of known classes."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe


def classes(labels, **options):
    data = pd.DataFrame({"known": labels * 20})
    data["x"] = np.random.default_rng(0).standard_normal(len(data))
    return list(moe.build_model(data, None, "x", labels="known", **options).coords["component"])


@pytest.mark.parametrize(
    ("real", "code"),
    [
        ([1, 2], -9),
        ([0, 1], -1),
        ([1, 2], 9),
        ([1, 2, 3], 99),
        (["ill", "well"], "unknown"),
        (["ill", "well"], "Don't know"),
        (["ill", "well"], "?"),
    ],
)
def test_a_code_is_refused_until_it_is_declared_or_kept(real, code):
    labels = [*real, code]
    with pytest.raises(ValueError, match=re.escape(f"missing={ {'known': [code]} }")):
        classes(labels)
    assert classes(labels, missing=[code]) == real
    assert classes(labels, missing={"known": [code]}) == real
    assert set(classes(labels, missing={"known": []})) == set(labels)


def test_a_code_beside_one_class_is_refused():
    with pytest.raises(ValueError, match="have -9 in 20 rows"):
        classes([1, -9])


@pytest.mark.parametrize("labels", [[-1, 1], [1, 2, 4], list(range(1, 10)), ["mild", "none"]])
def test_real_classes_are_quiet(labels):
    assert classes(labels) == labels
