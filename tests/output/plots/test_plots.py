import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_moe as moe
from pymc_moe.fitting.ranking import Selection
from pymc_moe.output.plots import style
from tests.examples import FAMILIES, ITEMS, build_quietly, fit, fitted, mean, panel, survey

PLOTS = [moe.plot_profiles, moe.plot_gate, moe.plot_point_process, moe.plot_certainty]


def drawn(ax):
    """Return each labelled line's points by the first two words of its label."""
    return {" ".join(line.get_label().split()[:2]): line.get_xydata() for line in ax.lines}


def test_profiles_show_the_posterior_medians():
    _, model, idata = fitted()
    ax = plt.subplots()[1]
    assert moe.plot_profiles(model, idata, ax=ax) is ax
    medians = idata.posterior["p"].median(("chain", "draw"))
    np.testing.assert_allclose([drawn(ax)[f"class {k}"][:, 0] for k in range(3)], medians)


def test_the_gate_marks_what_the_summary_selects():
    _, model, idata = fitted()
    labels = moe.plot_gate(model, idata).get_yticklabels()
    bold = {label.get_text() for label in labels if label.get_fontweight() == "bold"}
    assert bold == set(moe.summary(model, idata).selected.index.unique("covariate")) == {"x"}


def test_class_probability_is_the_average_over_everyone():
    data, model, idata = fitted()
    curves = drawn(moe.plot_class_probability(model, idata, "x"))
    value = curves["class 0"][20, 0]
    expected = moe.class_probabilities(model, idata, data.assign(x=value))["mean"].mean()
    np.testing.assert_allclose([curves[f"class {k}"][20, 1] for k in range(3)], expected, atol=0.01)
    labels = moe.plot_class_probability(model, idata, "region").get_yticklabels()
    assert [label.get_text() for label in labels] == ["north", "south", "west"]
    with pytest.raises(ValueError, match="'age' is not one of the gate's"):
        moe.plot_class_probability(model, idata, "age")


def test_the_point_process_has_a_cloud_at_each_class():
    _, model, idata = fitted()
    ax = moe.plot_point_process(model, idata)
    items = [ITEMS.index(label[2]) for label in (ax.get_xlabel(), ax.get_ylabel())]
    centres = [cloud.get_offsets().mean(axis=0) for cloud in ax.collections[:3]]
    np.testing.assert_allclose(centres, mean(idata, "p")[:, items], atol=0.01)


def test_certainty_counts_those_who_are_at_least_so_sure():
    _, model, idata = fitted()
    sure, percent = drawn(moe.plot_certainty(model, idata))["class 1"][170]
    member = moe.membership(model, idata)
    assert percent == pytest.approx(100 * (member[1][member.idxmax(axis=1) == 1] >= sure).mean())


def test_unreliable_evidence_is_hollow_and_a_failure_is_left_out():
    rows = {
        k: {"log_evidence": value, "mcse": 0.1, "reliable": k < 3, "note": ""}
        for k, value in {1: -900.0, 2: -500.0, 3: -502.0}.items()
    }
    ax = moe.plot_evidence(Selection.rank(rows | {4: {"note": "failed."}}, dict.fromkeys(rows)))
    assert drawn(ax)["reliable"].tolist() == [[1, -400], [2, 0]]
    assert drawn(ax)["not reliable"].tolist() == [[3, -2]]


@pytest.mark.parametrize(("family", "n_classes", "gate"), [("mixed", 1, "1"), ("linear", 2, "1")])
def test_one_class_no_covariates_and_other_families(family, n_classes, gate):
    model = moe.build_model(survey(60), FAMILIES[family], gate, n_classes)
    idata = fit(model, 20, tune=10)
    for plot in PLOTS:
        ax = plot(model, idata)
        ax.figure.canvas.draw()
        assert ax.has_data() or "no covariate" in ax.texts[0].get_text()


def test_forty_long_names_stay_text_and_do_not_collide():
    names = [
        f"$\\wrong{{{n}}}$ how satisfied are you with the local services, part {n}"
        for n in range(40)
    ]
    data = survey(100).assign(
        **dict(zip(names, np.random.default_rng(0).random((40, 100)), strict=True))
    )
    model = build_quietly(data, moe.Bernoulli(ITEMS), names, 3)
    ax = moe.plot_gate(model, fit(model, 20, tune=10))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 40
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_legend_that_wraps_reads_along_its_rows():
    ax = style.axes(None)
    for k in range(7):
        ax.plot([], [], label=style.class_label(k, 0.5))
    style.legend(ax)
    ax.figure.canvas.draw()
    texts = ax.get_legend().get_texts()
    places = [(-round(t.get_window_extent().y0), t.get_window_extent().x0, t) for t in texts]
    assert len({place[0] for place in places}) == 2
    assert [int(text.get_text()[6]) for _, _, text in sorted(places)] == list(range(7))


def test_ordinal_profiles_are_bars_that_fill_each_row():
    model = moe.build_model(survey(200), moe.Ordinal(["rating", "a", "b"]), "x", 2)
    idata = fit(model, 40)
    bars = moe.plot_profiles(model, idata).patches
    widths = np.array([bar.get_width() for bar in bars]).reshape(-1, 2).T
    np.testing.assert_allclose(widths, mean(idata, "rating_probability"))


def test_trajectories_are_the_regression_lines():
    model = moe.build_model(panel(80), moe.LinearRegression("y ~ w + wave"), "x", 2, unit="id")
    idata = fit(model)
    lines = moe.plot_trajectories(model, idata).lines
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lines]
    np.testing.assert_allclose(slopes, mean(idata, "coef")[:, 2], atol=0.02)
    with pytest.raises(ValueError, match=r"time='year'.*y ~ wave"):
        moe.plot_trajectories(model, idata, "year")


def test_the_gates_plot_does_not_depend_on_a_covariates_origin():
    def drawn(origin):
        data = survey(150).assign(year=lambda rows: origin + rows["x"])
        model = moe.build_model(data, moe.Bernoulli(ITEMS), "year * w", 2)
        ax = moe.plot_gate(model, fit(model, 200, chains=1))
        assert ax.get_yticklabels()[1].get_text() == "w, on average"
        return np.sort(np.concatenate([line.get_xdata() for line in ax.lines[1:]]))

    np.testing.assert_allclose(drawn(2000), drawn(0), atol=0.15)
