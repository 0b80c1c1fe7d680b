"""The table that compares numbers of classes.

Each model has a *row*: a dict of its values by column, with some that the table does not show. Only
the row of a model that was fitted has "entropy". A *collapsed* fit has a class that sits on one
value of a continuous response.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.fitting import contest
from pymc_moe.fitting.alternatives import Key, classes_in, in_words

# The criteria by which models are ranked, and the column of each one's score.
EVIDENCE = "evidence"
HELD_OUT = "held-out clusters"
BIC = "BIC"
SCORES = {EVIDENCE: "log_evidence", HELD_OUT: "held_out", BIC: "bic"}
# What the column ``bound`` says where a log evidence is only a bound, and the sign printed with it.
UPPER = "upper"
LOWER = "lower"
SIGNS = {UPPER: "≤ ", LOWER: "≥ "}
# The models' probabilities are given only if the bounds could move them by less than this.
_NEGLIGIBLE = 0.01
ONLY_EVIDENCE = "has reliable evidence, so its rank stands, but its classes are in doubt. "
# Each column's heading and format, if it is shown.
_MAXIMUM = {
    "log_likelihood": ("log likelihood", "{:,.1f}"),
    "n_parameters": ("parameters", "{:,.0f}"),
    "n_reached": ("reached", "{:.0f}"),
    "n_starts": None,
}
CRITERIA = {
    "aic": ("AIC", "{:,.1f}"),
    "bic": ("BIC", "{:,.1f}"),
    "adjusted_bic": ("adjusted BIC", "{:,.1f}"),
    "icl": ("ICL", "{:,.1f}"),
    "blrt_p": ("BLRT p", "{:.3f}"),
}
_EVIDENCE = {
    "log_evidence": ("log evidence", "{:,.1f}"),
    "mcse": ("±", "{:.2f}"),
    "bound": None,
    "log_bayes_factor": ("log BF", "{:,.1f}"),
    "probability": None,
    "loo": None,
    "loo_se": None,
    "evidence_reliable": None,
}
_DESIGN = {
    "held_out": ("held-out log density", "{:,.1f}"),
    "difference": ("against best", "{:,.1f}"),
    "difference_se": ("±", "{:,.1f}"),
}
_COMMON = {
    "n_terms": ("terms", "{:.0f}"),
    "charge": ("charge", "{:.1f}"),
    "entropy": ("entropy", "{:.2f}"),
    "smallest_share": ("smallest", "{:.1%}"),
    "certainty": ("certainty", "{:.2f}"),
    "non_permutation_rate": None,
    "sampled": None,
    "brief": None,
    "reliable": None,
    "note": None,
}
_COLUMNS: dict[str, dict[str, Any]] = {
    EVIDENCE: _MAXIMUM | CRITERIA | _EVIDENCE | _COMMON,
    BIC: _MAXIMUM | CRITERIA | _COMMON,
    HELD_OUT: _MAXIMUM | _DESIGN | _COMMON,
}
# The note under the table that a column brings with it.
MEANINGS = {
    "n_reached": "Reached is how many of the starts that were climbed to the top ended at this "
    "maximum.",
    "aic": "A lower AIC, BIC, sample-size adjusted BIC or ICL is better; ICL also charges for "
    "classes that overlap.",
    "blrt_p": "BLRT is the bootstrap likelihood ratio test against one class fewer.",
    "log_evidence": "The evidence is the marginal likelihood, with its Monte Carlo error, and BF "
    "the Bayes factor against the chosen model.",
    "held_out": "The log likelihood is weighted. Under a survey design it is no true likelihood, "
    "so AIC, BIC, likelihood ratio tests and the evidence would favour too many classes, and are "
    "left out.",
    "n_terms": "Each model has the pairs and direct effects that a search found for it. The charge "
    "for choosing them has been taken off its scores.",
    "entropy": "Entropy is 1 if every membership is certain. Smallest is the smallest class's "
    "share, and certainty the mean probability of a person's likeliest class.",
}


def paired_error(row: Mapping[str, Any], best: Mapping[str, Any]) -> float:
    """Return the standard error of the gap between two held-out scores, from their folds."""
    if "fold_scores" not in row:
        return np.nan
    gaps = np.subtract(row["fold_scores"], best["fold_scores"])
    weights = np.array(row["fold_weights"])
    # A heavier fold is expected to have more of the total gap, so that part is no error.
    residuals = gaps - weights * gaps.sum() / weights.sum()
    return float(np.std(residuals, ddof=1) * len(gaps) ** 0.5)


def without_collapsed_scores(rows: Mapping[Key, Mapping[str, Any]]) -> dict[Key, dict[str, Any]]:
    """Take the scores from fits with a class on one value, unless no other fit is left to choose.

    Such a class is no solution, and gains as much as the prior lets it.
    """
    has_solution = any("entropy" in row and not row.get("collapsed") for row in rows.values())
    scores = {*_MAXIMUM, *CRITERIA, *_EVIDENCE, *_DESIGN, "fold_scores", "approximation"}
    kept = {key: dict(row) for key, row in rows.items()}
    for key, row in rows.items():
        if has_solution and row.get("collapsed"):
            kept[key] = {name: value for name, value in row.items() if name not in scores}
    return kept


def with_bounds(rows: Mapping[Key, dict[str, Any]], best: Key) -> dict[Key, dict[str, Any]]:
    """Return the rows with a bound on the log evidence, wherever there is no sound estimate.

    The chosen model, ``best``, gets a lower bound. Only an upper bound can dismiss a rival, so each
    other model gets that, if it has one.
    """
    scored = {key: row for key, row in rows.items() if has_evidence(row)}
    upper = contest.upper_bounds(scored)
    shown = dict(rows)
    for key, row in scored.items():
        is_bridged = contest.is_bridged(row)
        if is_bridged and not row.get("is_bound"):
            continue
        if is_bridged and (key == best or not np.isfinite(upper[key])):
            lower = contest.lower_bound(row)
            shown[key] = row | {"log_evidence": lower, "mcse": np.nan, "bound": LOWER}
        elif np.isfinite(upper[key]):
            shown[key] = row | {"log_evidence": upper[key], "mcse": np.nan, "bound": UPPER}
    return shown


def bounds_of(table: pd.DataFrame) -> pd.Series:
    """Return, by key, "upper" or "lower" where the log evidence is only a bound, or else ""."""
    return table.get("bound", pd.Series("", table.index))


def log_bayes_factors(table: pd.DataFrame, best: Key) -> pd.Series:
    """Return each model's log evidence less that of ``best``, or NaN where that shows nothing."""
    gaps = table["log_evidence"] - table["log_evidence"][best]
    is_lower = bounds_of(table) == LOWER
    if is_lower[best]:
        # The gap between two lower bounds is no bound.
        gaps[is_lower] = np.nan
        gaps[best] = 0.0
    return gaps


def probabilities(table: pd.DataFrame) -> pd.Series:
    """Return the models' probabilities, or NaN for all if the bounds leave them open."""
    weight = np.exp(table["log_evidence"] - table["log_evidence"].max())
    probability = weight / weight.sum()
    bounds = bounds_of(table)
    # The share of a model with an upper bound could fall to 0, and with a lower one rise to 1.
    could_move = probability[bounds == UPPER].sum() + (1.0 - probability[bounds == LOWER]).sum()
    return probability if could_move < _NEGLIGIBLE else pd.Series(np.nan, table.index)


def has_evidence(row: Mapping[str, Any]) -> bool:
    """Return whether a row has an estimate or an approximation of the evidence."""
    return contest.is_bridged(row) or "approximation" in row


def table_of(
    rows: Mapping[Key, Mapping[str, Any]], keys: Sequence[Key], criterion: str
) -> pd.DataFrame:
    """Return the rows in the order of ``keys``, with the columns that go with the criterion."""
    index = pd.Index(keys)
    index.names = ["model", "n_classes"] if index.nlevels > 1 else ["n_classes"]
    records = []
    for key in keys:
        record = {"reliable": False, "brief": False, "bound": "", **rows[key]}
        record.setdefault("sampled", "entropy" in record)
        record.setdefault("evidence_reliable", record["reliable"])
        records.append(record)
    unused = {"blrt_p", "n_terms", "charge"} - set().union(*records)
    unused |= {name for name in ("brief", "bound") if not any(row[name] for row in records)}
    if all(row["sampled"] for row in records):
        unused.add("sampled")
    columns = [name for name in _COLUMNS[criterion] if name not in unused]
    return pd.DataFrame(records, index, columns)


def simplest_within_error(table: pd.DataFrame) -> Key:
    """Return the model with the fewest classes whose held-out score is near enough the highest.

    Near enough is within one standard error. A tie goes to the model with fewer parameters.
    """
    close = table[-table["difference"] <= table["difference_se"]]
    sizes = list(zip(map(classes_in, close.index), close["n_parameters"], strict=True))
    return close.index[sizes.index(min(sizes))]


def several(keys: Sequence[Key], separator: str = ", ") -> str:
    """Return what messages call several models, such as "K = 2, 3"."""
    return "K = " + separator.join(in_words(key).removeprefix("K = ") for key in keys)


def as_text(table: pd.DataFrame, criterion: str) -> pd.DataFrame:
    """Return those of a table's columns that are shown, as text under their headings."""
    shown = {}
    for name, style in _COLUMNS[criterion].items():
        if not (style and name in table and table[name].notna().any()):
            continue
        heading, template = style
        cells = table[name].map(template.format)
        if name == "n_reached":
            cells += table["n_starts"].map("/{:.0f}".format)
        elif name == "log_evidence" and "bound" in table:
            cells = table["bound"].map(SIGNS).fillna("") + cells
        shown[heading] = cells.where(table[name].notna(), "")
    index_names = ["model", "K"] if table.index.nlevels > 1 else ["K"]
    return pd.DataFrame(shown, table.index).rename_axis(index_names)


def in_order(keys: Iterable[Key], names: Sequence[str | None]) -> list[Key]:
    """Return the keys by alternative, in the order of their ``names``, and by their classes."""

    def position(key: Key) -> tuple[int, int]:
        alternative = names.index(key[0]) if isinstance(key, tuple) else 0
        return alternative, classes_in(key)

    return sorted(keys, key=position)


def table_of_maxima(rows: Mapping[Key, Mapping[str, Any]], names: Sequence[str | None]) -> str:
    """Return the table that can be shown before any model is sampled, as text."""
    table = table_of(without_collapsed_scores(rows), in_order(rows, names), BIC)
    # Without these it fits a narrow terminal.
    table = table.drop(columns=["aic", "adjusted_bic", "certainty"])
    return f"The maxima of the likelihood:\n{as_text(table, BIC).to_string()}"
