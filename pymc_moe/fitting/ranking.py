"""The result of comparing numbers of classes: which model is chosen, why, and with what doubts.

``table.py`` says what a model's *row* is.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.fitting import contest
from pymc_moe.fitting.alternatives import Key, classes_in, in_words
from pymc_moe.fitting.fits import Fit, Fits
from pymc_moe.fitting.recipe import BRIEF_DRAWS
from pymc_moe.fitting.table import (
    BIC,
    CRITERIA,
    EVIDENCE,
    HELD_OUT,
    LOWER,
    MEANINGS,
    ONLY_EVIDENCE,
    SCORES,
    SIGNS,
    UPPER,
    as_text,
    bounds_of,
    has_evidence,
    in_order,
    log_bayes_factors,
    paired_error,
    probabilities,
    several,
    simplest_within_error,
    table_of,
    with_bounds,
    without_collapsed_scores,
)
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results import display
from pymc_moe.results.diagnostics import NOT_CONVERGED
from pymc_moe.results.remedies import dependence_advice


@dataclass(frozen=True, eq=False, repr=False)
class Selection(display.Printable):
    """Fits with several numbers of classes, compared.

    With named alternatives, a key is a pair of a name and a number; otherwise it is the number.

    Attributes
    ----------
    table : pandas.DataFrame
        By key. Of the likelihood's highest maximum: ``log_likelihood`` and ``n_parameters``; the
        ``n_starts`` that were climbed to the top, of which ``n_reached`` ended there; ``aic``,
        ``bic``, ``adjusted_bic`` and ``icl``; with ``blrt``, ``blrt_p``; relative ``entropy``;
        ``smallest_share``; and the mean ``certainty`` of the likeliest class.
        Of the posterior: ``log_evidence`` and its ``mcse``, or in place of that whether it is only
        an "upper" or "lower" ``bound``; ``log_bayes_factor`` against the best; ``probability``, if
        all are equally likely beforehand, unless bounds leave it open; and
        ``evidence_reliable``. Of models that were sampled: the leave-one-out log density ``loo``
        and ``loo_se``, and ``non_permutation_rate``.
        If some models had no whole run, ``sampled`` says which had chains, and ``brief`` which had
        only a brief run. ``reliable`` is whether no reason was found to doubt the fit, or without
        chains the maximum. A ``note`` gives any, or says that a fit failed.
        A fit with a class on one value of a continuous response has no scores. Under a survey
        design, the criteria and the evidence give way to the ``held_out`` log density, and its
        ``difference`` from the highest with ``difference_se``.
        With ``refine``, also ``n_terms`` that the search added, and the ``charge`` for them that
        the scores have paid. With groups in the gate there is no maximised likelihood, and ``loo``
        leaves out one individual of a group whose others stay.
    fits : mapping
        For each key that did not fail, its ``(model, idata)``. A model that the choice did not need
        to sample is sampled when it is first asked for.
    best : key
        That with the fewest classes whose log evidence is within 3 of the highest, or without the
        evidence the lowest BIC. Under a design, that with the fewest classes whose score is within
        one standard error of the highest.
    criterion : "evidence", "BIC" or "held-out clusters"
    other_solutions : keys
        The models whose draws have other classes than their highest maximum.
    """

    table: pd.DataFrame
    fits: Fits
    best: Key
    criterion: str = EVIDENCE
    other_solutions: tuple[Key, ...] = ()

    @classmethod
    def rank(
        cls,
        rows: Mapping[Key, Mapping[str, Any]],
        fits: Mapping[Key, Fit],
        names: Sequence[str | None] = (),
    ) -> "Selection":
        """Compare the models' rows, and choose the best.

        The row of a failed fit has only its note. ``names`` gives the order of any alternatives.
        """
        rows = without_collapsed_scores(rows)
        keys = in_order(rows, names)
        if any("held_out" in row for row in rows.values()):
            criterion = HELD_OUT
        elif any(map(has_evidence, rows.values())):
            criterion = EVIDENCE
        else:
            criterion = BIC
        table = table_of(rows, keys, criterion)

        if criterion == HELD_OUT:
            highest = rows[table["held_out"].idxmax()]
            table["difference"] = table["held_out"] - table["held_out"].max()
            table["difference_se"] = [paired_error(rows[key], highest) for key in keys]
            best = simplest_within_error(table)
        elif criterion == EVIDENCE:
            best = contest.leader({key: row for key, row in rows.items() if has_evidence(row)})
            table = table_of(with_bounds(rows, best), keys, criterion)
            table["log_bayes_factor"] = log_bayes_factors(table, best)
            table["probability"] = probabilities(table)
        elif table["bic"].notna().any():
            best = table["bic"].idxmin()
        else:
            # No model has a score, so take the first that was fitted.
            best = next(key for key in keys if "entropy" in rows[key])
        # The table's index holds NumPy's integers, and the keys Python's.
        best = keys[keys.index(best)]
        fits = fits if isinstance(fits, Fits) else Fits(fits)
        other_solutions = tuple(key for key in keys if rows[key].get("is_other_solution"))
        return cls(table, fits.in_order(keys), best, criterion, other_solutions)

    def key_of(self, fit: Fit) -> Key:
        """Return a fit's key; or its number of classes, if it is of none of the alternatives."""
        bound = bound_model_of(fit.model)
        n_classes = bound.arrays.n_classes
        for key, candidate in self.fits.sampled.items():
            could_match = isinstance(key, tuple) and classes_in(key) == n_classes
            if could_match and bound_model_of(candidate.model) is bound:
                return key
        return n_classes

    @property
    def _is_sampled(self) -> pd.Series:
        """By key, whether the comparison ran chains for the model."""
        return self.table.get("sampled", pd.Series(True, self.table.index))

    @property
    def _is_brief(self) -> pd.Series:
        """By key, whether the model had only a brief run."""
        return self.table.get("brief", pd.Series(False, self.table.index))

    @property
    def bounds(self) -> pd.Series:
        """By key, "upper" or "lower" where the log evidence is only a bound, or else empty."""
        return bounds_of(self.table)

    @property
    def factor_bounds(self) -> pd.Series:
        """By key, "upper" or "lower" where the log Bayes factor is only a bound, or else empty."""
        if self.bounds[self.best] != LOWER:
            return self.bounds
        # The chosen model's evidence may be higher, and every other's factor lower by as much.
        bounds = pd.Series(UPPER, self.table.index)
        bounds[self.best] = ""
        return bounds

    @property
    def _is_score_reliable(self) -> pd.Series:
        """By key, whether the score can be trusted, even if the classes cannot.

        A class that the data do not need can settle in several places. The evidence adds those up,
        so the chains need not agree on one.
        """
        return self.table.get("evidence_reliable", self.table["reliable"])

    def warnings(self) -> Iterator[str]:
        """Yield each reason to doubt the ranking."""
        table = self.table
        # A brief run's chains need not agree, so it gets a warning only if it has no score.
        is_excused = self._is_brief & table[SCORES[self.criterion]].notna()
        for key, row in table[~table["reliable"] & ~is_excused].iterrows():
            if key in self.fits and np.isnan(row[SCORES[self.criterion]]):
                standing = "is not ranked. "
            elif self._is_score_reliable[key]:
                standing = ONLY_EVIDENCE
            elif key not in self.fits:
                # The note of a failed fit completes the sentence.
                standing = ""
            elif self.criterion == BIC:
                standing = "is in doubt. "
            else:
                standing = "is ranked on unreliable evidence. "
            yield f"{in_words(key)} {standing}{row['note']}"
        for key, fit in self.fits.sampled.items():
            if why := fit.idata.posterior.attrs.get(NOT_CONVERGED):
                yield f"{in_words(key)}: {why}"
        if self.criterion != EVIDENCE:
            return
        # A model with no chains was dismissed by a tighter bound than the table's, which allows for
        # the error in the chosen model's evidence twice.
        if rivals := [key for key in self._larger_rivals() if self._is_sampled[key]]:
            yield (
                f"The bounds do not rule out that {several(rivals, ' or ')} beats "
                f"{in_words(self.best)} by {contest.MARGIN:g} log units. To settle that, give "
                "draws=1000."
            )
        # The choice turns on each estimate's side of the margin below the highest.
        estimates = table[table["mcse"].notna()]
        if len(estimates) < 2:
            return
        highest = estimates["log_evidence"].idxmax()
        for key, row in estimates.drop(highest).iterrows():
            margin = 0.0 if classes_in(key) == classes_in(highest) else contest.MARGIN
            lead = estimates["log_evidence"][highest] - row["log_evidence"]
            is_close = abs(lead - margin) < 2 * np.hypot(row["mcse"], estimates["mcse"][highest])
            if is_close and classes_in(key) <= classes_in(self.best):
                yield (
                    f"Whether {in_words(key)} or {in_words(highest)} is chosen turns on less than "
                    "the Monte Carlo error."
                )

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
            ranked = table[table[SCORES[self.criterion]].notna()]
            for column in ("bic", "adjusted_bic", "aic"):
                if len(ranked) and ranked[column].notna().all():
                    heading, _ = CRITERIA[column]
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

    @property
    def reason(self) -> str:
        """A few sentences on why ``best`` is chosen, and on which models come near it."""
        return " ".join([self._why_best(), *self._near_models()])

    def _why_best(self) -> str:
        """Return a sentence on why ``best`` is chosen."""
        best = in_words(self.best)
        if self.criterion == HELD_OUT:
            return (
                f"Prediction of held-out clusters favours {best}, the fewest classes within one "
                "standard error of the best score."
            )
        if self.criterion == BIC:
            return f"BIC favours {best}."
        clauses = [*self._against_fewer(), *self._against_more()]
        if not clauses:
            return f"The evidence favours {best}."
        return f"The evidence favours {best}: {', and '.join(clauses)}."

    def _against_fewer(self) -> Iterator[str]:
        """Yield a clause that sets the chosen model's evidence against any with fewer classes."""
        log_evidence = self.table["log_evidence"].dropna()
        fewer = [key for key in log_evidence.index if classes_in(key) < classes_in(self.best)]
        if not fewer:
            return
        nearest = log_evidence[fewer].idxmax()
        lead = log_evidence[self.best] - log_evidence[nearest]
        # The highest evidence is at least this.
        highest = self.table["log_evidence"][self.bounds != UPPER].max()
        is_behind = highest - log_evidence[nearest] > contest.MARGIN
        if not is_behind or (self.bounds[fewer] == LOWER).any():
            yield "the bounds do not rule out fewer classes"
        elif lead <= contest.MARGIN:
            yield (
                f"fewer classes are more than {contest.MARGIN:g} log units behind the highest "
                "evidence"
            )
        elif self.factor_bounds[nearest]:
            yield f"it leads fewer classes by at least {lead:,.1f} log units"
        else:
            yield f"it leads fewer classes by {lead:,.1f} log units"

    def _larger_models(self) -> list[Key]:
        """Return the models that have more classes than the chosen one, and have a score."""
        scored = self.table["log_evidence"].dropna().index
        return [key for key in scored if classes_in(key) > classes_in(self.best)]

    def _larger_rivals(self) -> list[Key]:
        """Return the larger models that the table does not show to be within the margin."""
        could_win = (self.table["log_bayes_factor"] > contest.MARGIN) | (self.bounds == LOWER)
        return [key for key in self._larger_models() if could_win[key]]

    def _against_more(self) -> Iterator[str]:
        """Yield a clause that sets the chosen model's evidence against any with more classes."""
        strong = f"the {contest.MARGIN:g} log units that would be strong evidence"
        if rivals := self._larger_rivals():
            yield f"it is not settled whether {several(rivals, ' or ')} beats it by {strong}"
        elif self._larger_models():
            yield f"more classes do not beat it by {strong}"

    def _near_models(self) -> Iterator[str]:
        """Yield sentences on the other models that are not shown to be far behind the best."""
        table = self.table.drop(self.best)
        is_bound = pd.Series(False, table.index)
        if self.criterion == HELD_OUT:
            is_near = -table["difference"] <= 2 * table["difference_se"]
        elif self.criterion == EVIDENCE:
            bounds = self.factor_bounds.drop(self.best)
            is_near = table["log_bayes_factor"] > -contest.MARGIN
            is_bound = bounds == UPPER
            ahead = table["log_bayes_factor"][is_near & (bounds == "")]
            if ahead.max() >= 0.05:
                yield (
                    f"It is a near tie with {in_words(ahead.idxmax())}, whose log evidence is "
                    f"{ahead.max():.1f} higher."
                )
        else:
            is_near = table["bic"] < self.table["bic"].min() + 6
        if near := list(table.index[is_near & ~is_bound]):
            yield f"It is not strong evidence against {several(near)}."
        if maybe_near := list(table.index[is_near & is_bound]):
            yield f"The bounds leave open whether {several(maybe_near, ' or ')} is about as good."

    def _verdict(self) -> Iterator[str]:
        """Yield sentences on which model is chosen, and how firmly."""
        yield self.reason
        counts = set(map(classes_in, self.fits))
        if classes_in(self.best) == max(counts) and len(counts) > 1:
            yield (
                f"{in_words(self.best)} is the most that was fitted, so more classes may do better "
                "still."
            )
            advice = dependence_advice(self.fits.bound(self.best))
            if advice and "n_terms" not in self.table and self.table.index.nlevels == 1:
                yield advice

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
        lines = [text for name, text in MEANINGS.items() if has_values.get(name, False)]
        if (self.bounds != "").any():
            lines.append(
                "A figure after ≤ or ≥ is only a bound. To get every model's evidence, give "
                "draws=1000."
            )
        if brief := list(self.table.index[self._is_brief]):
            lines.append(
                f"{several(brief)} had only a brief run of {BRIEF_DRAWS} draws a chain. To report "
                "such a model, sample it again."
            )
        if self.best in self.other_solutions:
            lines.append(
                f"The posterior of {in_words(self.best)} favours other classes than the maximum "
                "that its row describes."
            )
        posteriors = [fit.idata.posterior for fit in self.fits.sampled.values()]
        is_two_step = any(TWO_STEP in posterior.attrs for posterior in posteriors)
        if is_two_step and "n_terms" not in self.table:
            lines.append("These are the models of the first step, before the covariates entered.")
        elif any(self.fits.bound(key).arrays.gate.random_terms for key in self.fits.sampled):
            lines.append(
                "With groups in the gate there is no maximised likelihood. LOO leaves out one "
                "individual and keeps the rest of their group, so it does not show how well a new "
                "group is predicted."
            )
        return [" ".join(lines)]

    def formatted(self) -> pd.DataFrame:
        """Return the table as text."""
        table = self.table
        shown = as_text(table, self.criterion)
        if "log BF" in shown:
            signs = self.factor_bounds.map(SIGNS).fillna("")
            shown["log BF"] = signs.where(table["log_bayes_factor"].notna(), "") + shown["log BF"]
        if not table["reliable"].all():
            verdict = table["reliable"].map({True: "yes", False: "no"})
            verdict[self._is_score_reliable & ~table["reliable"]] = "evidence only"
            verdict[self._is_brief] = "brief run"
            verdict[table["reliable"] & ~self._is_sampled] = "not sampled"
            shown["reliable"] = verdict
        return shown

    def sections(self) -> list[display.Section]:
        """Return the comparison as a heading, sentences and a formatted table."""
        lines = self.findings() + self.notes()
        lines += [f"Warning: {text}" for text in self.warnings()]
        return [display.Section("Number of classes", lines, self.formatted())]
