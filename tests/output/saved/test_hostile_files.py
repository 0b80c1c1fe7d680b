"""Nothing in a saved fit is ever run, however it was edited."""

import json
import os
import re
import sys
from contextlib import contextmanager, suppress
from functools import cache

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moe as moe
from pymc_moe.data import formula
from pymc_moe.output.saved import netcdf
from tests.data.test_formula import DATA, FACTORS, FORMULAS
from tests.examples import ITEMS, fit

# Set it to fuzz at length.
EXAMPLES = int(os.environ.get("PYMC_MOE_FUZZ", 150))
# What the hook has seen, while a list is there to take it.
WATCHING = []


def hook(event, arguments):
    if not WATCHING or event.split(".")[0] not in ("open", "import", "exec", "os", "subprocess"):
        return
    WATCHING[0].append((event, arguments[0]))


sys.addaudithook(hook)


@contextmanager
def watched():
    WATCHING.append([])
    try:
        yield WATCHING[0]
    finally:
        WATCHING.clear()


PAYLOADS = st.sampled_from(
    ["open('marker')", "__import__('antigravity_')", "x.to_csv('marker')", "np.load('marker')"]
)
PLACES = [
    "{}", "center({})", "bs(x, df={})", "I(x + {})", "{{{}}}", "C(region, Treatment({}))",
    "Q({})", "scale(x, center=[{}])", "I([{} for _ in x])", "I(f'{{{}}}')", "x[{}]",
    "({}).real", "center(x, **{})", "center(x, _state={})", "I((lambda: {})())", "x %{}% w",
    "`{}`", "I(`a` + {} + `b`)", "center(x, '{}')", 'center(x, "\\") or {} or (\\"")',
    "center(x, '\") or {} or (\"')", "center(x, '\"]; {}; [\"')", "I('''`''' + {} + '''`''')",
]  # fmt: skip
ATTACKS = st.recursive(
    PAYLOADS, lambda inner: st.builds(str.format, st.sampled_from(PLACES), inner), max_leaves=3
)
SCRAPS = st.sampled_from([*"()[]{}`'\"\\~|+-*/:^%.,=#@ \n\0é0129", "in", "np.", "**"])
TEXTS = st.one_of(
    st.builds(
        str.format,
        st.sampled_from(["{0}", "{0} ~ {1}", "u ~ {0}", "{1} + {0}", "u + {0} ~ {1}", "{1} | {0}"]),
        ATTACKS,
        FORMULAS,
    ),
    st.lists(SCRAPS | ATTACKS | FACTORS, max_size=8).map("".join),
)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | TEXTS
    | st.sampled_from(["x", "Custom", "Regression", "datetime64[ns, dateutil//etc/passwd]"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.just("kind"), inner),
    max_leaves=4,
)  # fmt: skip


@cache
def stored(folder):
    experts = [moe.Bernoulli(ITEMS), moe.LinearRegression("u ~ w"), moe.Gaussian(["v"], sd=1)]
    data = DATA.set_axis(DATA.index.to_numpy().astype("datetime64[s]")).tz_localize("UTC")
    gate = "x + region + time + `net pay`"
    model = moe.build_model(data, experts, gate, 2, missing={"x": [99]})
    moe.save(folder / "hostile.nc", model, fit(model, 5, tune=5, chains=1))
    return netcdf.read_groups(folder / "hostile.nc")["pymc_moe"]


def restore_watched(own):
    """Restoring may fail in any way, which ``load`` reports. It may not run or open anything."""
    with watched() as seen, suppress(Exception):
        netcdf._restore(own)
    # A library imports some of its own parts when they are first needed, and so only once.
    if seen and not {"marker", "antigravity_", "/etc/passwd"} & {str(what) for _, what in seen}:
        formula._parse.cache_clear()
        with watched() as seen, suppress(Exception):
            netcdf._restore(own)
    # Besides time zones, only the memory of the machine and its container is looked up.
    harmless = "zoneinfo|cgroup|/proc/meminfo"
    assert [event for event in seen if not re.search(harmless, str(event[1]))] == []


def test_the_hook_sees_a_formula_that_is_evaluated():
    for payload in ("open('marker')", "__import__('antigravity_')"):
        with watched() as seen, pytest.raises(ValueError, match="cannot be evaluated"):
            moe.build_model(DATA, moe.Bernoulli(ITEMS), f"I(x + {payload})", 2)
        assert {"marker", "antigravity_"} & {what for _, what in seen}


@settings(max_examples=EXAMPLES)
@given(TEXTS, st.booleans(), st.sampled_from([1, 2]))
def test_no_stored_formula_is_run(tmp_path_factory, text, in_gate, version):
    own = stored(tmp_path_factory.getbasetemp())
    specification = json.loads(own.attrs["specification"])
    if in_gate:
        specification["gate"] = text
    else:
        specification["experts"][1]["formula"] = text
    restore_watched(
        own.assign_attrs(specification=json.dumps(specification), format_version=version)
    )


def places(tree):
    for key in range(len(tree)) if isinstance(tree, list) else tree:
        yield tree, key
        if isinstance(tree[key], list | dict):
            yield from places(tree[key])


@pytest.mark.thorough
@settings(max_examples=EXAMPLES)
@given(st.data(), VALUES)
def test_no_other_stored_value_is_run(tmp_path_factory, data, value):
    own = stored(tmp_path_factory.getbasetemp()).copy(deep=True)
    texts = [(own.attrs, name) for name in ("specification", "codings", "doubts")]
    texts += [(own[name].attrs, "about") for name in own.data_vars]
    trees = [json.loads(attrs[name]) for attrs, name in texts]
    holder, key = data.draw(st.sampled_from(list(places(trees))))
    holder[key] = value
    for (attrs, name), tree in zip(texts, trees, strict=True):
        attrs[name] = json.dumps(tree)
    restore_watched(own)


@pytest.mark.parametrize("kind", ["link", "storage"])
def test_a_file_cannot_point_into_another(tmp_path_factory, tmp_path, kind):
    stored(folder := tmp_path_factory.getbasetemp())
    (path := tmp_path / "fit.nc").write_bytes((folder / "hostile.nc").read_bytes())
    (tmp_path / "private").write_bytes(bytes(8))
    with h5py.File(path, "a") as file:
        if kind == "link":
            file["posterior/extra"] = h5py.ExternalLink(str(folder / "hostile.nc"), "posterior/p")
        else:
            outside = [(str(tmp_path / "private"), 0, 8)]
            file["constant_data"].create_dataset("extra", (8,), np.uint8, external=outside)
    with pytest.raises(ValueError, match="damaged"):
        moe.load(path)
