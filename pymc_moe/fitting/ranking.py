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
from pymc_moe.model.gate.groups import INTERCEPT
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results import display
from pymc_moe.results.diagnostics import NOT_CONVERGED
from pymc_moe.results.remedies import dependence_advice

EVIDENCE, HELD_OUT, BIC = "evidence", "held-out clusters", "BIC"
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
    gap, weight = (
        np.subtract(row["fold_scores"], best["fold_scores"]),
        np.array(row["fold_weights"]),
    )
    return float(np.std(gap - weight * gap.sum() / weight.sum(), ddof=1) * len(gap) ** 0.5)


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


def _several(keys: Sequence[Key]) -> str:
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
        cls, rows: Mapping[Key, Mapping[str, Any]], fits: dict[Key, Fit], names: Sequence[Any] = ()
    ) -> "Selection":
        """Compare rows, of which a failed fit's has only its note, in the order of ``names``."""
        rows = _without_collapsed_scores(rows)
        keys = sorted(rows, key=lambda k: (names.index(k[0]), k[1]) if isinstance(k, tuple) else k)
        index = pd.Index(keys)
        index.names, known = ["model", "n_classes"][-index.nlevels :], set().union(*rows.values())
        criterion = HELD_OUT if "held_out" in known else EVIDENCE if "mcse" in known else BIC
        records = [{"reliable": False, "brief": False, **rows[key]} for key in keys]
        records = [{"evidence_reliable": row["reliable"], **row} for row in records]
        unused = {"blrt_p", "n_terms", "charge"} - known
        unused |= set() if any(row["brief"] for row in records) else {"brief"}
        table = pd.DataFrame(records, index, [n for n in _COLUMNS[criterion] if n not in unused])
        if criterion == HELD_OUT:
            table["difference"] = table["held_out"] - table["held_out"].max()
            highest = rows[table["held_out"].idxmax()]
            table["difference_se"] = [_paired_error(row, highest) for row in records]
            close = table[-table["difference"] <= table["difference_se"]]
            score = close.reset_index()[["n_classes", "n_parameters"]].apply(tuple, axis=1)
            best = close.index[score.tolist().index(min(score))]
        elif criterion == EVIDENCE:
            factor = table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
            table["probability"], best = np.exp(factor) / np.exp(factor).sum(), factor.idxmax()
        elif table["bic"].notna().any():
            best = table["bic"].idxmin()
        else:
            best = next(key for key in keys if "entropy" in rows[key])
        fits = {key: fits[key] for key in keys if key in fits}
        return cls(table, fits, keys[keys.index(best)], criterion)

    def key_of(self, fit: Fit) -> Key:
        """Return a fit's key; or its number of classes, if it is of none of the alternatives."""
        n_classes = (ours := bound_model_of(fit.model)).arrays.n_classes
        keys = [key for key in self.fits if isinstance(key, tuple) and key[1] == n_classes]
        same = (key for key in keys if bound_model_of(self.fits[key].model) is ours)
        return next(same, n_classes)

    @property
    def _is_brief(self) -> pd.Series:
        return self.table.get("brief", pd.Series(False, self.table.index))

    @property
    def _is_score_reliable(self) -> pd.Series:
        """The evidence adds up a surplus class's places, so chains need not agree on one."""
        return self.table.get("evidence_reliable", self.table["reliable"])

    def warnings(self) -> Iterator[str]:
        """Yield each reason to doubt the ranking."""
        table = self.table
        doubt = "is ranked on unreliable evidence. " if self.criterion != BIC else "is in doubt. "
        for key, row in table[~table["reliable"] & ~self._is_brief].iterrows():
            said = _ONLY_EVIDENCE if self._is_score_reliable[key] else doubt * (key in self.fits)
            if key in self.fits and np.isnan(row[_SCORES[self.criterion]]):
                said = "is not ranked. "
            yield f"{in_words(key)} {said}{row['note']}"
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
        """What each criterion would choose. The tests go on until one fails to reject, at 5%."""
        table, found = self.table, {"the evidence": self.best} if self.criterion == EVIDENCE else {}
        for name in ("bic", "adjusted_bic", "aic") if self.criterion != HELD_OUT else ():
            ranked = table[table[_SCORES[self.criterion]].notna()]
            if len(ranked) and ranked[name].notna().all():
                found[_CRITERIA[name][0]] = table[name].idxmin()
        if "blrt_p" in table:
            own = table.loc[[self.best[0]]] if table.index.nlevels > 1 else table
            if len(stops := np.flatnonzero(own["blrt_p"] > 0.05)):
                found["the bootstrap test"] = own.index[stops[0] - 1]
            elif own["blrt_p"].notna().any():
                found["the bootstrap test"] = own["blrt_p"].last_valid_index()
        return found

    def _verdict(self) -> Iterator[str]:
        table, best = self.table, in_words(self.best)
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
        votes, found = self.favourites, [" ".join(self._verdict())]
        camps = {key: [n for n in votes if votes[n] == key] for key in votes.values()}
        if len(camps) > 1:
            said = (
                f"{joined(own)} favour{'s' * (len(own) == 1)} {in_words(key)}"
                for key, own in camps.items()
            )
            found.append(
                f"The criteria disagree: {'; '.join(said)}. They differ in what they charge for a "
                "further class, and AIC charges too little to find the true number. Weigh how "
                "large and how distinct the further classes are."
            )
        return found

    def notes(self) -> list[str]:
        """Return what a reader needs in order to read the table."""
        has = self.table.notna().any()
        lines = [text for name, text in _MEANINGS.items() if has.get(name, False)]
        if brief := list(self.table.index[self._is_brief]):
            lines.append(
                f"{_several(brief)} could not be chosen after a brief run of {BRIEF_DRAWS} draws a "
                "chain, and got no more. To report such a model, sample it again."
            )
        posteriors = [fit.idata.posterior for fit in self.fits.values()]
        if "n_terms" not in has and any(TWO_STEP in own.attrs for own in posteriors):
            lines.append("These are the models of the first step, before the covariates entered.")
        elif any(INTERCEPT in own for own in posteriors):
            lines.append(
                "With groups in the gate there is no maximised likelihood. LOO leaves out one "
                "individual and keeps the rest of their group, so it does not show how well a new "
                "group is predicted."
            )
        return [" ".join(lines)]

    def formatted(self) -> pd.DataFrame:
        """Return the table as text."""
        shown = {
            form[0]: self.table[name].map(form[1].format).where(self.table[name].notna(), "")
            for name, form in _COLUMNS[self.criterion].items()
            if form and name in self.table and self.table[name].notna().any()
        }
        if not self.table["reliable"].all():
            doubt = self._is_brief.map({True: "rough", False: "no"})
            doubt = doubt.mask(self._is_score_reliable & ~self._is_brief, "evidence only")
            shown["reliable"] = doubt.mask(self.table["reliable"], "yes")
        return pd.DataFrame(shown).rename_axis(["model", "K"][-self.table.index.nlevels :])

    def sections(self) -> list[display.Section]:
        """Return the comparison as a heading, sentences and a formatted table."""
        lines = [*self.findings(), *self.notes(), *(f"Warning: {own}" for own in self.warnings())]
        return [display.Section("Number of classes", lines, self.formatted())]
