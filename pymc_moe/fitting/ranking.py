"""The table that compares numbers of classes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import joined
from pymc_moe.fitting.alternatives import Key, classes_in, in_words
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results import display
from pymc_moe.results.diagnostics import NOT_CONVERGED
from pymc_moe.results.remedies import dependence_advice

# The criteria by which models are ranked, and the column of each one's score.
EVIDENCE = "evidence"
HELD_OUT = "held-out clusters"
BIC = "BIC"
_SCORES = {EVIDENCE: "log_evidence", HELD_OUT: "held_out", BIC: "bic"}
BRIEF_DRAWS = 250
_ONLY_EVIDENCE = "has reliable evidence, so its rank stands, but its classes are in doubt. "
# Each column's heading and format, if it is shown.
_MAXIMUM = {
    "log_likelihood": ("log likelihood", "{:,.1f}"),
    "n_parameters": ("parameters", "{:,.0f}"),
}
_CRITERIA = {
    "aic": ("AIC", "{:,.1f}"),
    "bic": ("BIC", "{:,.1f}"),
    "adjusted_bic": ("adjusted BIC", "{:,.1f}"),
    "blrt_p": ("BLRT p", "{:.3f}"),
}
_EVIDENCE = {
    "log_evidence": ("log evidence", "{:,.1f}"),
    "mcse": ("±", "{:.2f}"),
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
    "brief": None,
    "reliable": None,
    "note": None,
}
_COLUMNS: dict[str, dict[str, Any]] = {
    EVIDENCE: _MAXIMUM | _CRITERIA | _EVIDENCE | _COMMON,
    BIC: _MAXIMUM | _CRITERIA | _COMMON,
    HELD_OUT: _MAXIMUM | _DESIGN | _COMMON,
}
# The note under the table that a column brings with it.
_MEANINGS = {
    "aic": "A lower AIC, BIC or sample-size adjusted BIC is better.",
    "blrt_p": "BLRT is the bootstrap likelihood ratio test against one class fewer.",
    "log_evidence": "The evidence is the marginal likelihood, with its Monte Carlo error, and BF "
    "the Bayes factor against the best.",
    "held_out": "The log likelihood is weighted. Under a survey design it is no true likelihood, "
    "so AIC, BIC, likelihood ratio tests and the evidence would favour too many classes, and are "
    "left out.",
    "n_terms": "Each model has the pairs and direct effects that a search found for it. The charge "
    "for choosing them has been taken off its scores.",
    "entropy": "Entropy is 1 if every membership is certain. Smallest is the smallest class's "
    "share, and certainty the mean probability of a person's likeliest class.",
}


def _paired_error(row: Mapping[str, Any], best: Mapping[str, Any]) -> float:
    """Return the standard error of the gap between two held-out scores, from their folds."""
    if "fold_scores" not in row:
        return np.nan
    gaps = np.subtract(row["fold_scores"], best["fold_scores"])
    weights = np.array(row["fold_weights"])
    residuals = gaps - weights * gaps.sum() / weights.sum()
    return float(np.std(residuals, ddof=1) * len(gaps) ** 0.5)


def _without_collapsed_scores(rows: Mapping[Key, Mapping[str, Any]]) -> dict[Key, dict[str, Any]]:
    """Take the scores from fits with a class on one value, unless no other fit is left to choose.

    Such a class is no solution, and gains as much as the prior lets it.
    """
    has_solution = any("entropy" in row and not row.get("collapsed") for row in rows.values())
    scores = {*_MAXIMUM, *_CRITERIA, *_EVIDENCE, *_DESIGN, "fold_scores"}
    kept = {key: dict(row) for key, row in rows.items()}
    for key, row in rows.items():
        if has_solution and row.get("collapsed"):
            kept[key] = {name: value for name, value in row.items() if name not in scores}
    return kept


def _table_of(
    rows: Mapping[Key, Mapping[str, Any]], keys: Sequence[Key], criterion: str
) -> pd.DataFrame:
    """Return the rows in the order of ``keys``, with the columns that go with the criterion."""
    index = pd.Index(keys)
    index.names = ["model", "n_classes"] if index.nlevels > 1 else ["n_classes"]
    records = []
    for key in keys:
        record = {"reliable": False, "brief": False, **rows[key]}
        record.setdefault("evidence_reliable", record["reliable"])
        records.append(record)
    unused = {"blrt_p", "n_terms", "charge"} - set().union(*records)
    if not any(record["brief"] for record in records):
        unused.add("brief")
    columns = [name for name in _COLUMNS[criterion] if name not in unused]
    return pd.DataFrame(records, index, columns)


def _simplest_within_error(table: pd.DataFrame) -> Key:
    """Return the model with the fewest classes whose held-out score is near enough the highest.

    Near enough is within one standard error. A tie goes to the model with fewer parameters.
    """
    close = table[-table["difference"] <= table["difference_se"]]
    sizes = list(zip(map(classes_in, close.index), close["n_parameters"], strict=True))
    return close.index[sizes.index(min(sizes))]


def _several(keys: Sequence[Key]) -> str:
    """Return what messages call several models, such as "K = 2, 3"."""
    return "K = " + ", ".join(in_words(key).removeprefix("K = ") for key in keys)


class Fit(NamedTuple):
    """A model and its draws."""

    model: pm.Model
    idata: InferenceData


@dataclass(frozen=True, eq=False, repr=False)
class Selection(display.Printable):
    """Fits with several numbers of classes, compared.

    With named alternatives, a key is a pair of a name and a number; otherwise it is the number.

    Attributes
    ----------
    table : pandas.DataFrame
        By key: the maximised ``log_likelihood``, ``n_parameters``, ``aic``, ``bic`` and
        ``adjusted_bic``; with ``blrt``, ``blrt_p``; ``log_evidence`` and its ``mcse``;
        ``log_bayes_factor`` against the best; ``probability``, if all are equally likely
        beforehand; the leave-one-out log density ``loo`` and ``loo_se``; ``evidence_reliable``;
        relative ``entropy``; ``smallest_share``; the mean ``certainty`` of the likeliest class;
        ``non_permutation_rate``; whether the fit too is ``reliable``; and a ``note`` that says why
        a row is not, or a fit failed. A fit with a class on one value of a continuous response has
        no scores. Under a survey design, the columns from ``aic`` to
        ``evidence_reliable`` give way to the ``held_out`` log density, and its ``difference`` from
        the highest with ``difference_se``.
        If some models were far behind after a short run and got no more, ``brief`` says which.
        With ``refine``, also ``n_terms`` that the search added, and the ``charge`` for them that
        the scores have paid. With groups in the gate there is no maximised likelihood, and ``loo``
        leaves out one individual of a group whose others stay.
    fits : dict
        For each key that was fitted, its ``(model, idata)``.
    best : key
        That with the highest evidence, or without one the lowest BIC. Under a design, that with the
        fewest classes whose score is within one standard error of the highest.
    criterion : "evidence", "BIC" or "held-out clusters"
    """

    table: pd.DataFrame
    fits: dict[Key, Fit]
    best: Key
    criterion: str = EVIDENCE

    @classmethod
    def rank(
        cls,
        rows: Mapping[Key, Mapping[str, Any]],
        fits: dict[Key, Fit],
        names: Sequence[str | None] = (),
    ) -> "Selection":
        """Compare the models' rows, and choose the best.

        The row of a failed fit has only its note. ``names`` gives the order of any alternatives.
        """
        rows = _without_collapsed_scores(rows)

        def position(key: Key) -> tuple[int, int]:
            alternative = names.index(key[0]) if isinstance(key, tuple) else 0
            return alternative, classes_in(key)

        keys = sorted(rows, key=position)
        if any("held_out" in row for row in rows.values()):
            criterion = HELD_OUT
        elif any("mcse" in row for row in rows.values()):
            criterion = EVIDENCE
        else:
            criterion = BIC
        table = _table_of(rows, keys, criterion)

        if criterion == HELD_OUT:
            highest = rows[table["held_out"].idxmax()]
            table["difference"] = table["held_out"] - table["held_out"].max()
            table["difference_se"] = [_paired_error(rows[key], highest) for key in keys]
            best = _simplest_within_error(table)
        elif criterion == EVIDENCE:
            log_bayes_factor = table["log_evidence"] - table["log_evidence"].max()
            table["log_bayes_factor"] = log_bayes_factor
            table["probability"] = np.exp(log_bayes_factor) / np.exp(log_bayes_factor).sum()
            best = log_bayes_factor.idxmax()
        elif table["bic"].notna().any():
            best = table["bic"].idxmin()
        else:
            # No model has a score, so take the first that was fitted.
            best = next(key for key in keys if "entropy" in rows[key])
        # The table's index holds NumPy's integers, and the keys Python's.
        best = keys[keys.index(best)]
        return cls(table, {key: fits[key] for key in keys if key in fits}, best, criterion)

    def key_of(self, fit: Fit) -> Key:
        """Return a fit's key; or its number of classes, if it is of none of the alternatives."""
        bound = bound_model_of(fit.model)
        n_classes = bound.arrays.n_classes
        for key, candidate in self.fits.items():
            could_match = isinstance(key, tuple) and classes_in(key) == n_classes
            if could_match and bound_model_of(candidate.model) is bound:
                return key
        return n_classes

    @property
    def _is_brief(self) -> pd.Series:
        """By key, whether the model had only a brief run."""
        return self.table.get("brief", pd.Series(False, self.table.index))

    @property
    def _is_score_reliable(self) -> pd.Series:
        """By key, whether the score can be trusted, even if the classes cannot.

        The evidence adds up a surplus class's places, so chains need not agree on one.
        """
        return self.table.get("evidence_reliable", self.table["reliable"])

    def warnings(self) -> Iterator[str]:
        """Yield each reason to doubt the ranking."""
        table = self.table
        for key, row in table[~table["reliable"] & ~self._is_brief].iterrows():
            if key in self.fits and np.isnan(row[_SCORES[self.criterion]]):
                standing = "is not ranked. "
            elif self._is_score_reliable[key]:
                standing = _ONLY_EVIDENCE
            elif key not in self.fits:
                # The note of a failed fit completes the sentence.
                standing = ""
            elif self.criterion == BIC:
                standing = "is in doubt. "
            else:
                standing = "is ranked on unreliable evidence. "
            yield f"{in_words(key)} {standing}{row['note']}"
        for key, fit in self.fits.items():
            if why := fit.idata.posterior.attrs.get(NOT_CONVERGED):
                yield f"{in_words(key)}: {why}"
        if self.criterion != EVIDENCE:
            return
        close = -table["log_bayes_factor"] < 2 * np.hypot(table["mcse"], table["mcse"][self.best])
        if rivals := [key for key in table.index[close] if key != self.best]:
            best = in_words(self.best)
            yield f"{best} leads {_several(rivals)} by less than the Monte Carlo error."

    @property
    def favourites(self) -> dict[str, Key]:
        """The key that each criterion would choose, by the criterion's name.

        The bootstrap tests add a class until one fails to reject, at 5%.
        """
        table = self.table
        favourites = {}
        if self.criterion == EVIDENCE:
            favourites["the evidence"] = self.best
        if self.criterion != HELD_OUT:
            ranked = table[table[_SCORES[self.criterion]].notna()]
            for column in ("bic", "adjusted_bic", "aic"):
                if len(ranked) and ranked[column].notna().all():
                    heading, _ = _CRITERIA[column]
                    favourites[heading] = table[column].idxmin()
        if "blrt_p" in table:
            p_values = table["blrt_p"]
            if table.index.nlevels > 1:
                # Only the best alternative's tests count.
                p_values = p_values.loc[[self.best[0]]]
            not_rejected = np.flatnonzero(p_values > 0.05)
            if len(not_rejected):
                favourites["the bootstrap test"] = p_values.index[not_rejected[0] - 1]
            elif p_values.notna().any():
                favourites["the bootstrap test"] = p_values.last_valid_index()
        return favourites

    def _verdict(self) -> Iterator[str]:
        """Yield sentences on which model is chosen, and how firmly."""
        table = self.table
        best = in_words(self.best)
        if self.criterion == HELD_OUT:
            yield (
                f"Prediction of held-out clusters favours {best}, the fewest classes within one "
                "standard error of the best score."
            )
            is_near = -table["difference"] <= 2 * table["difference_se"]
        elif self.criterion == EVIDENCE:
            yield f"The evidence favours {best}."
            is_near = table["log_bayes_factor"] > -3
        else:
            yield f"BIC favours {best}."
            is_near = table["bic"] < table["bic"].min() + 6
        counts = set(map(classes_in, self.fits))
        if classes_in(self.best) == max(counts) and len(counts) > 1:
            yield "That is the most that was fitted, so more classes may do better still."
            advice = dependence_advice(bound_model_of(self.fits[self.best].model))
            if advice and "n_terms" not in table and table.index.nlevels == 1:
                yield advice
        if near := [key for key in table.index[is_near] if key != self.best]:
            yield f"It is not strong evidence against {_several(near)}."

    def findings(self) -> list[str]:
        """Return paragraphs on what is chosen, and on any criteria that disagree."""
        paragraphs = [" ".join(self._verdict())]
        criteria_by_favourite: dict[Key, list[str]] = {}
        for criterion, key in self.favourites.items():
            criteria_by_favourite.setdefault(key, []).append(criterion)
        if len(criteria_by_favourite) > 1:
            clauses = []
            for key, criteria in criteria_by_favourite.items():
                verb = "favours" if len(criteria) == 1 else "favour"
                clauses.append(f"{joined(criteria)} {verb} {in_words(key)}")
            paragraphs.append(
                f"The criteria disagree: {'; '.join(clauses)}. They differ in what they charge for "
                "a further class, and AIC charges too little to find the true number. Weigh how "
                "large and how distinct the further classes are."
            )
        return paragraphs

    def notes(self) -> list[str]:
        """Return what a reader needs in order to read the table."""
        has_values = self.table.notna().any()
        lines = [text for name, text in _MEANINGS.items() if has_values.get(name, False)]
        if brief := list(self.table.index[self._is_brief]):
            lines.append(
                f"{_several(brief)} could not be chosen after a brief run of {BRIEF_DRAWS} draws a "
                "chain, and got no more. To report such a model, sample it again."
            )
        posteriors = [fit.idata.posterior for fit in self.fits.values()]
        is_two_step = any(TWO_STEP in posterior.attrs for posterior in posteriors)
        if is_two_step and "n_terms" not in self.table:
            lines.append("These are the models of the first step, before the covariates entered.")
        elif any(bound_model_of(fit.model).arrays.gate.random_terms for fit in self.fits.values()):
            lines.append(
                "With groups in the gate there is no maximised likelihood. LOO leaves out one "
                "individual and keeps the rest of their group, so it does not show how well a new "
                "group is predicted."
            )
        return [" ".join(lines)]

    def formatted(self) -> pd.DataFrame:
        """Return the table as text."""
        table = self.table
        shown = {}
        for name, style in _COLUMNS[self.criterion].items():
            if style and name in table and table[name].notna().any():
                heading, template = style
                shown[heading] = table[name].map(template.format).where(table[name].notna(), "")
        if not table["reliable"].all():
            verdict = self._is_brief.map({True: "rough", False: "no"})
            verdict = verdict.mask(self._is_score_reliable & ~self._is_brief, "evidence only")
            shown["reliable"] = verdict.mask(table["reliable"], "yes")
        index_names = ["model", "K"] if table.index.nlevels > 1 else ["K"]
        return pd.DataFrame(shown).rename_axis(index_names)

    def sections(self) -> list[display.Section]:
        """Return the comparison as a heading, sentences and a formatted table."""
        lines = self.findings() + self.notes()
        lines += [f"Warning: {text}" for text in self.warnings()]
        return [display.Section("Number of classes", lines, self.formatted())]
