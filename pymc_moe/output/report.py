"""A self-contained HTML report of a fit."""

import base64
import html
import io
import warnings
from collections.abc import Sequence
from importlib.metadata import version

import matplotlib.pyplot as plt

from pymc_moe.fitting.ranking import Fit, Selection
from pymc_moe.model.discovery import bound_model_of
from pymc_moe.output.plots.classes import plot_certainty, plot_point_process, plot_profiles
from pymc_moe.output.plots.evidence import plot_evidence
from pymc_moe.output.plots.gate import plot_class_probability, plot_gate
from pymc_moe.output.plots.style import Axes
from pymc_moe.results import display
from pymc_moe.results.classification import classification_table
from pymc_moe.results.summaries import Summary

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: 1rem 0; font-size: 0.875rem;
  font-variant-numeric: tabular-nums; display: block; overflow-x: auto; overflow-wrap: normal }
th, td { padding: 0.2rem 0.6rem; text-align: right }
tbody th { text-align: left; font-weight: normal }
thead { border-bottom: 1px solid #888 } tbody tr:nth-child(odd) { background: #f4f4f4 }
figure { margin: 1.5rem 0 } img { max-width: 100% }
figcaption, footer { color: #555; font-size: 0.875rem }
.warnings { background: #fff4e5; border-left: 4px solid #D55E00; padding: 0.25rem 1rem }
"""


def _figure(ax: Axes, caption: str) -> str:
    image, width = io.BytesIO(), round(96 * ax.figure.get_figwidth())
    with warnings.catch_warnings():
        # The tables show any name that the plot's font cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        ax.figure.savefig(image, format="png", dpi=160)
    plt.close(ax.figure)
    source, text = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
    picture = f'<img alt="{text}" width="{width}" src="data:image/png;base64,{source}">'
    return f"<figure>{picture}<figcaption>{text}</figcaption></figure>"


def _leading_covariates(fit: Fit, summary: Summary) -> list[str]:
    """Return up to three of the data's columns whose effects are clearest."""
    design, chosen = bound_model_of(fit.model).design, summary.selected
    ranked = (
        (chosen["mean"].abs() / chosen["sd"])
        .sort_values(ascending=False)
        .index.get_level_values("covariate")
    )
    found = (column for name in ranked for column in design.columns_behind(name))
    return list(dict.fromkeys(found))[:3]


def report(
    title: str,
    fit: Fit,
    summary: Summary,
    selection: Selection | None,
    doubts: Sequence[str],
    settings: str,
) -> str:
    """Return the page. ``doubts`` are the warnings to put first."""
    classes, *gate, checks = summary.sections()
    parts = [f"<h1>{html.escape(title)}</h1>"]
    if doubts:
        items = "".join(f"<li>{html.escape(text)}</li>" for text in doubts)
        parts.append(
            f'<div class="warnings"><p><strong>Read this first</strong></p><ul>{items}</ul></div>'
        )
    if selection:
        parts.append(display.as_html(selection.sections(), 2))
        caption = (
            "The evidence for each number of classes. A log Bayes factor below −3 is strong "
            "evidence against it."
            if selection.criterion == "evidence"
            else "How well each number predicts held-out clusters, ± two standard errors."
        )
        parts.append(_figure(plot_evidence(selection), caption))
    parts.append(display.as_html([classes], 2))
    if len(summary.profiles):
        parts.append(_figure(plot_profiles(*fit), "How each class responds."))
    if gate:
        parts.append(display.as_html(gate, 2))
        parts.append(
            _figure(
                plot_gate(*fit),
                "Every covariate's effect. Right of zero, a class is likelier against the "
                "reference class.",
            )
        )
        for name in _leading_covariates(fit, summary):
            caption = (
                f"The share of each class if everyone had this value of {name}, other things as "
                "they are."
            )
            parts.append(_figure(plot_class_probability(*fit, name), caption))
    if len(summary.shares) > 1 and len(summary.profiles):
        table = classification_table(*fit)
        shown = (
            table.iloc[:, :-1]
            .map("{:.2f}".format)
            .rename(columns="class {}".format)
            .assign(n=table.iloc[:, -1].map("{:,}".format))
        )
        sentence = (
            "Each row holds those whose likeliest class it is, and their average probability of "
            "every class."
        )
        parts.append(
            display.as_html(
                [
                    display.Section(
                        "How clear the classes are", [sentence], shown.rename_axis(columns=None)
                    )
                ],
                2,
            )
        )
        parts.append(
            _figure(
                plot_certainty(*fit),
                "How sure membership is. The longer a curve stays high, the surer.",
            )
        )
        parts.append(
            _figure(
                plot_point_process(*fit),
                "The posterior draws of each class. Separate clouds mean distinct classes.",
            )
        )
    guide = "R-hat should be about 1.01 or less, and the effective sample size in the hundreds."
    parts.append(display.as_html([checks._replace(paragraphs=[checks.paragraphs[0], guide])], 2))
    parts.append(
        f"<footer><p>{html.escape(settings)} Made by pymc_moe {version('pymc-moe')}.</p></footer>"
    )
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
