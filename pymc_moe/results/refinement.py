"""What ``refine`` added to a model, and what that changed."""

import json
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.added_terms import TermTables
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.misfit.unchecked import unchecked_note
from pymc_moe.results.search_record import DAMAGED, REFINEMENT
from pymc_moe.results.tables import gate_table, term_table
from pymc_moe.results.terms import odds_ratio

# The columns of the earlier fit's gate that a record keeps, in the order in which it stores them.
_KEPT = ["mean", "lower", "upper", "selected"]


def _predictors(bound: BoundModel, draws: Draws) -> list[str]:
    """Return the gate's terms that are selected for some class, at 95%."""
    terms = term_table(bound, draws, 0.95)
    return list(terms[terms["selected"]].index.unique("term"))


def answers(
    bound: BoundModel, draws: Draws, order: Sequence[int] | None, reference: int
) -> dict[str, Any]:
    """Return what the record of a search keeps of the fit before it, ready for JSON.

    Class ``order[k]`` of this earlier fit is class k of the later one, and ``order`` is None if
    their classes do not correspond. ``reference`` is the later fit's reference class.
    """
    if order is None:
        return {"predictors": _predictors(bound, draws)}
    draws = draws.against(draws.classes[order[reference]])
    gate, _ = gate_table(bound, draws, 0.95)
    by_class = [gate.loc[draws.classes[k]] for k in order if k != draws.reference]
    share = draws.of("share").mean(axis=0)[list(order)].tolist()
    return {
        "predictors": _predictors(bound, draws),
        "reference": reference,
        "gate": [table[_KEPT].to_numpy(float).tolist() for table in by_class],
        "odds_ratios": [table["odds_ratio"].tolist() for table in by_class],
        "shares": share,
    }


def undecided(bound: BoundModel, terms: TermTables) -> list[str]:
    """Return the gate's terms that have selected direct effects on over half of the responses.

    The data can hardly tell that from an effect on the class, which moves the responses too.
    """
    if bound.arrays.n_classes == 1:
        return []
    rows = pd.concat([terms.direct.reset_index(), terms.direct_by_class.reset_index()])
    n_responses = rows[rows["selected"]].groupby("term")["item"].nunique()
    on_most = n_responses.index[n_responses > len(bound.specification.responses) / 2]
    return [name for name in on_most if name in bound.matrix.slopes_by_term]


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(display.Printable):
    """What a search for terms added to a model, and how the gate's odds changed.

    Attributes
    ----------
    added : pandas.DataFrame
        By first and second: each term's ``kind``, its ``statistic`` and ``df`` when it was added,
        and whether it was only a ``near_miss``.
    n_candidates : int
        How many terms the search could choose from.
    gate : pandas.DataFrame
        By component and covariate: "before" and "after", each with ``mean``, ``lower``, ``upper``
        and ``selected``, at 95%, and the ``odds_ratio`` at the median, as in ``Summary.gate``.
        Empty if the classes of the two fits do not correspond.
    sentences : tuple of str
    reference : a class
        The one against which odds are given.
    captions : Captions
    """

    added: pd.DataFrame
    n_candidates: int
    gate: pd.DataFrame
    sentences: tuple[str, ...]
    reference: Hashable
    captions: Captions

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws) -> "Refinement | None":
        """Read a fit's record, if it has one."""
        text = draws.groups["posterior"].attrs.get(REFINEMENT)
        if text is None:
            return None
        try:
            return cls._read(bound, draws, json.loads(text))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"{DAMAGED}: {error}.") from None

    @classmethod
    def _read(cls, bound: BoundModel, draws: Draws, record: dict[str, Any]) -> "Refinement":
        """Compare the fit with the earlier one that its parsed ``record`` describes."""
        columns = ["kind", "first", "second", "statistic", "df", "near_miss"]
        added = pd.DataFrame(record["added"], columns=columns).set_index(["first", "second"])
        before = record.get("before", {})
        captions = Captions.of(bound)
        gate = pd.DataFrame()
        if "gate" in before:
            draws = draws.against(draws.classes[before["reference"]])
            after = gate_table(bound, draws, 0.95)[0][[*_KEPT, "odds_ratio"]]
            earlier = pd.DataFrame(np.reshape(before["gate"], (-1, len(_KEPT))), after.index, _KEPT)
            # A record of format 3 or earlier has no medians.
            earlier["odds_ratio"] = np.ravel(before.get("odds_ratios", [np.nan] * len(earlier)))
            gate = pd.concat({"before": earlier.astype({"selected": bool}), "after": after}, axis=1)
        terms = TermTables.of(bound, draws, 0.95)
        sentences = list(_about_search(added, record))
        if unchecked := unchecked_note(bound):
            sentences.append(unchecked)
        if len(added):
            sentences += _about_pairs(added, terms, captions)
            sentences += _about_covariates(bound, draws, before, gate, terms)
            sentences += _about_classes(draws, before)
        return cls(
            added=added,
            n_candidates=int(record["n_candidates"]),
            gate=gate,
            sentences=tuple(sentences),
            reference=draws.classes[draws.reference],
            captions=captions,
        )

    def sections(self) -> list[display.Section]:
        """Return the sentences, and the odds ratios that either fit selected."""
        lines = list(self.sentences)
        table = None
        rows = self.gate
        if len(rows):
            rows = rows[rows["before", "selected"] | rows["after", "selected"]]
        if len(rows):
            keys = [
                (display.class_label(k), self.captions.term(name).text) for k, name in rows.index
            ]
            table = pd.DataFrame(
                {"before": _odds_cells(rows["before"]), "after": _odds_cells(rows["after"])},
                pd.MultiIndex.from_tuples(keys, names=["class", "covariate"]),
            )
            lines.append(
                f"The odds of each class against {display.class_label(self.reference)}, as "
                "posterior medians with 95% intervals. A star marks those that are selected."
            )
        return [display.Section("What refining changed", lines, table)]


def _odds_cells(gate: pd.DataFrame) -> list[str]:
    """Format each row of one fit's gate: the odds ratio, if known, its interval, and any star."""
    cells = []
    for row in gate.itertuples():
        lower, upper = odds_ratio(np.array([row.lower, row.upper]))
        if np.isnan(row.odds_ratio):
            text = "({} to {})".format(*display.ratios(lower, upper))
        else:
            text = display.ratio_with_interval(row.odds_ratio, lower, upper)
        cells.append(text + (" *" if row.selected else "  "))
    return cells


def _about_search(added: pd.DataFrame, record: dict[str, Any]) -> Iterator[str]:
    """Yield a sentence on how many terms were added, and one on why the search stopped early."""
    n_pairs = int((added["kind"] == PAIR).sum())
    n_near_misses = int(added["near_miss"].sum())
    counts = []
    for noun, n in {"pair": n_pairs, "direct effect": len(added) - n_pairs}.items():
        if n > 0:
            counts.append(f"{n} {noun}s" if n > 1 else f"{n} {noun}")
    outcome = f"added {joined(counts)}" if counts else "found none that the model needs"
    sentence = f"Among {record['n_candidates']:,} pairs and direct effects, the search {outcome}."
    if n_near_misses:
        sentence += (
            f" That includes near misses ({n_near_misses}), which count in the intervals but are "
            "unselected."
        )
    yield sentence
    if stopped := record.get("stopped"):
        yield str(stopped)


def _about_pairs(added: pd.DataFrame, terms: TermTables, captions: Captions) -> Iterator[str]:
    """Yield a sentence on the pairs that the search added and the fit selects, if there are any."""
    selected = terms.pairs.index[terms.pairs["selected"] & terms.pairs.index.isin(added.index)]
    names = [" and ".join(map(captions.variable, pair)) for pair in selected]
    if names:
        yield f"Within a class, these items depend on each other: {'; '.join(names)}."


def _about_covariates(
    bound: BoundModel, draws: Draws, before: dict[str, Any], gate: pd.DataFrame, terms: TermTables
) -> Iterator[str]:
    """Yield a sentence on each covariate that acts directly, or whose selection has changed."""
    predictors = _predictors(bound, draws)
    undecided_terms = undecided(bound, terms)
    captions = Captions.of(bound)
    gate_terms = bound.matrix.slopes_by_term
    for name in dict.fromkeys([*gate_terms, *terms.direct["term"]]):
        direct = terms.direct[terms.direct["term"] == name]
        items = direct[direct["selected"]].index.unique("item")
        item_names = joined([captions.variable(item) for item in items])
        # Whether the term was selected in the gate before refining, and whether it is now.
        predicted = name in before["predictors"]
        predicts = name in predictors
        if predicted == predicts and not item_names:
            continue

        subject = captions.variable(name)
        clauses = []
        if name in gate_terms and bound.arrays.n_classes > 1:
            if predicts:
                verb = "still predicts" if predicted else "now predicts"
            else:
                verb = "no longer predicts" if predicted else "does not predict"
            clauses.append(f"{subject} {verb} the class")
            subject = "it"
        if item_names:
            clauses.append(f"{subject} acts on {item_names} directly")
        sentence = "; ".join(clauses) + "."

        may_still_predict = False
        if predicted and not predicts and len(direct):
            columns = [bound.matrix.names[p] for p in gate_terms[name]]
            may_still_predict = not item_names or _allows_earlier(gate, columns)
        if may_still_predict or name in undecided_terms:
            sentence += " But the data cannot tell its direct effects from an effect on the class."
        yield sentence


def _allows_earlier(gate: pd.DataFrame, columns: Sequence[str]) -> bool:
    """Return whether some effect that had been selected still lies within its new interval.

    ``gate`` is ``Refinement.gate``, and only the effects of these model ``columns`` count.
    """
    if len(gate) == 0:
        return False
    rows = gate[gate.index.isin(columns, level="covariate") & gate["before", "selected"]]
    is_within = rows["before", "mean"].between(rows["after", "lower"], rows["after", "upper"])
    return bool(is_within.any())


def _about_classes(draws: Draws, before: dict[str, Any]) -> Iterator[str]:
    """Yield a sentence if the classes have changed, or a share has moved by two points or more."""
    if "shares" not in before:
        yield "The classes themselves have changed, and no longer correspond to the earlier ones."
        return
    earlier = np.array(before["shares"])
    later = draws.of("share").mean(axis=0)
    if np.abs(earlier - later).max() >= 0.02:
        yield (
            f"The shares moved from {display.percentages(earlier)} to {display.percentages(later)}."
        )
