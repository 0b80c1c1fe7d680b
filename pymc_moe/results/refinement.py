"""What ``refine`` added to a model, and what that changed."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.added_terms import AddedTerms
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.search_record import DAMAGED, REFINEMENT
from pymc_moe.results.tables import gate_table, term_table

_KEPT = ["mean", "lower", "upper", "selected"]


def _predictors(bound: BoundModel, draws: Draws) -> list[str]:
    terms = term_table(bound, draws, 0.95)
    return list(terms[terms["selected"]].index.unique("term"))


def answers(
    bound: BoundModel, draws: Draws, order: Sequence[int] | None, reference: int
) -> dict[str, Any]:
    """Return what a record keeps of the earlier fit, whose class order[k] is the later one's k."""
    if order is None:
        return {"predictors": _predictors(bound, draws)}
    draws = draws.against(draws.classes[order[reference]])
    gate = gate_table(bound, draws, 0.95)[0]
    by_class = [gate.loc[draws.classes[k]] for k in order if k != draws.reference]
    share = draws.of("share").mean(axis=0)[list(order)].tolist()
    return {
        "predictors": _predictors(bound, draws),
        "reference": reference,
        "gate": [table[_KEPT].to_numpy(float).tolist() for table in by_class],
        "odds_ratios": [table["odds_ratio"].tolist() for table in by_class],
        "shares": share,
    }


def undecided(bound: BoundModel, terms: AddedTerms) -> list[str]:
    """Return the gate's terms that act on most responses directly, as a change of class would."""
    rows = pd.concat([terms.direct.reset_index(), terms.direct_by_class.reset_index()])
    n_moved = rows[rows["selected"]].groupby("term")["item"].nunique()
    most = n_moved.index[n_moved > len(bound.specification.responses) / 2]
    return [
        name for name in most if name in bound.matrix.slopes_by_term and bound.arrays.n_classes > 1
    ]


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(display.Printable):
    """A search for terms.

    Attributes
    ----------
    added : pandas.DataFrame
        By first and second: each term's ``kind``, its ``statistic`` and ``df`` when it was added,
        and whether it was only a ``near_miss``.
    n_candidates : int
    gate : pandas.DataFrame
        By component and covariate: "before" and "after", each with ``mean``, ``lower``, ``upper``
        and ``selected``, at 95%, and the ``odds_ratio`` at the median, as in ``Summary.gate``.
        Empty if the classes of the two fits do not correspond.
    sentences : tuple of str
    reference, captions
    """

    added: pd.DataFrame
    n_candidates: int
    gate: pd.DataFrame
    sentences: tuple[str, ...]
    reference: Any
    captions: Captions

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws) -> "Refinement | None":
        """Read a fit's record, if it has one."""
        if (text := draws.groups["posterior"].attrs.get(REFINEMENT)) is None:
            return None
        try:
            return cls._read(bound, draws, json.loads(text))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"{DAMAGED}: {error}.") from None

    @classmethod
    def _read(cls, bound: BoundModel, draws: Draws, record: dict[str, Any]) -> "Refinement":
        columns = ["kind", "first", "second", "statistic", "df", "near_miss"]
        added = pd.DataFrame(record["added"], columns=columns).set_index(["first", "second"])
        before, words, gate = record.get("before", {}), Captions.of(bound), pd.DataFrame()
        if "gate" in before:
            draws = draws.against(draws.classes[before["reference"]])
            after = gate_table(bound, draws, 0.95)[0][[*_KEPT, "odds_ratio"]]
            earlier = pd.DataFrame(np.reshape(before["gate"], (-1, len(_KEPT))), after.index, _KEPT)
            # A record of format 3 or earlier has no medians.
            earlier["odds_ratio"] = np.ravel(before.get("odds_ratios", [np.nan] * len(earlier)))
            gate = pd.concat({"before": earlier.astype({"selected": bool}), "after": after}, axis=1)
        terms = AddedTerms.of(bound, draws, 0.95)
        sentences = list(_search(added, record))
        if len(added):
            sentences += [
                *_pairs(added, terms, words),
                *_covariates(bound, draws, before, gate, terms),
            ]
            sentences += _classes(draws, before)
        n_candidates = int(record["n_candidates"])
        return cls(
            added, n_candidates, gate, tuple(sentences), draws.classes[draws.reference], words
        )

    def sections(self) -> list[display.Section]:
        """Return the sentences, and the odds ratios that either fit selected."""
        lines, table = list(self.sentences), None
        own = self.gate
        own = own[own["before", "selected"] | own["after", "selected"]] if len(own) else own
        if len(own):
            cells = {
                when: list(map(_odds_cell, own[when].itertuples())) for when in ("before", "after")
            }
            keys = [
                (display.class_label(k), self.captions.term(name).text) for k, name in own.index
            ]
            table = pd.DataFrame(
                cells, pd.MultiIndex.from_tuples(keys, names=["class", "covariate"])
            )
            lines.append(
                f"The odds of each class against {display.class_label(self.reference)}, as "
                "posterior medians with 95% intervals. A star marks those that are selected."
            )
        return [display.Section("What refining changed", lines, table)]


def _odds_cell(row: Any) -> str:
    """Format a row of one fit's gate: the odds ratio, if known, its interval, and any star."""
    lower, upper = np.exp(np.minimum([row.lower, row.upper], 700.0))
    if np.isnan(row.odds_ratio):
        text = "({} to {})".format(*display.ratios(lower, upper))
    else:
        text = display.ratio_with_interval(row.odds_ratio, lower, upper)
    return text + (" *" if row.selected else "  ")


def _counted(n: int, noun: str) -> list[str]:
    return [f"{n} {noun}{'s' * (n > 1)}"] * (n > 0)


def _search(added: pd.DataFrame, record: dict[str, Any]) -> Iterator[str]:
    n_pairs, n_near = int((added["kind"] == PAIR).sum()), int(added["near_miss"].sum())
    found = joined(_counted(n_pairs, "pair") + _counted(len(added) - n_pairs, "direct effect"))
    yield (
        f"Among {record['n_candidates']:,} pairs and direct effects, the search "
        + (f"added {found}." if found else "found none that the model needs.")
        + f" That includes near misses ({n_near}), which count in the intervals but are unselected."
        * bool(n_near)
    )
    if stopped := record.get("stopped"):
        yield str(stopped)


def _pairs(added: pd.DataFrame, terms: AddedTerms, words: Captions) -> Iterator[str]:
    chosen = terms.pairs.index[terms.pairs["selected"] & terms.pairs.index.isin(added.index)]
    if named := [" and ".join(map(words.variable, pair)) for pair in chosen]:
        yield f"Within a class, these items depend on each other: {'; '.join(named)}."


def _covariates(
    bound: BoundModel, draws: Draws, before: dict[str, Any], gate: pd.DataFrame, terms: AddedTerms
) -> Iterator[str]:
    now, unclear, words = _predictors(bound, draws), undecided(bound, terms), Captions.of(bound)
    for name in dict.fromkeys([*bound.matrix.slopes_by_term, *terms.direct["term"]]):
        own, was = terms.direct[terms.direct["term"] == name], name in before["predictors"]
        items = joined([words.variable(item) for item in own[own["selected"]].index.unique("item")])
        if was == (name in now) and not items:
            continue
        verb = ("does not predict", "no longer predicts", "now predicts", "still predicts")[
            was + 2 * (name in now)
        ]
        clauses = [f"{words.variable(name)} {verb} the class"] * (
            name in bound.matrix.slopes_by_term and bound.arrays.n_classes > 1
        )
        clauses += [f"{'it' if clauses else words.variable(name)} acts on {items} directly"] * bool(
            items
        )
        is_open = False
        if was and name not in now and len(own):
            columns = [bound.matrix.names[p] for p in bound.matrix.slopes_by_term[name]]
            is_open = not items or _allows_earlier(gate, columns)
        yield (
            "; ".join(clauses)
            + "."
            + (
                " But the data cannot tell its direct effects from an effect on the class."
                * (is_open or name in unclear)
            )
        )


def _allows_earlier(gate: pd.DataFrame, columns: Sequence[str]) -> bool:
    """Return whether an effect that had been selected still lies within its new interval."""
    if len(gate) == 0:
        return False
    own = gate[gate.index.isin(columns, level="covariate") & gate["before", "selected"]]
    return bool(own["before", "mean"].between(own["after", "lower"], own["after", "upper"]).any())


def _classes(draws: Draws, before: dict[str, Any]) -> Iterator[str]:
    if "shares" not in before:
        yield "The classes themselves have changed, and no longer correspond to the earlier ones."
        return
    shares = np.array(before["shares"]), draws.of("share").mean(axis=0)
    if np.abs(shares[0] - shares[1]).max() >= 0.02:
        yield "The shares moved from {} to {}.".format(
            *(joined([f"{s:.0%}" for s in own]) for own in shares)
        )
