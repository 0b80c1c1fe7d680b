"""The tables of a model's pairs and direct effects.

A term joins two *sides*: two items in a pair, or a response and a covariate in a direct effect.

Shapes: S draws, K classes, and C coefficients of a term.
"""

from collections.abc import Hashable, Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.experts.dependence.terms import BY_CLASS, DIRECT, PAIR, Effects, Side
from pymc_moe.experts.protocols import added_terms
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.level_pairs import direction
from pymc_moe.results.misfit.terms import Term
from pymc_moe.results.search_record import stored_terms
from pymc_moe.results.tables import describe
from pymc_moe.results.terms import agreement, excludes_zero

_INDEX = {
    PAIR: ["first", "second"],
    DIRECT: ["item", "covariate"],
    BY_CLASS: ["component", "item", "covariate"],
}
_COLUMNS = {
    "selected": bool,
    "probability": float,
    "near_miss": bool,
    "contrast": object,
    "term": object,
}
# Each table's heading and opening sentence.
_TEXTS = {
    "pairs": ("Items that depend on each other within a class", "Each effect is a log odds ratio."),
    "direct": ("Direct effects", "Each effect holds within every class."),
    "direct_by_class": ("Direct effects in each class", "Each effect holds within one class."),
}


class _Row(NamedTuple):
    """A row of a table: its term's ``kind``, its index, its draws, (S,), and its other cells."""

    kind: str
    key: tuple[Hashable, ...]
    draws: Floats
    cells: dict[str, bool | float | str]


def _contrasts(side: Side) -> dict[str, Floats]:
    """Return the weights on an item's columns that give each difference between two levels.

    They are by name, such as "b vs a". Only an unordered item has such differences. Any other
    response has a single effect, whose name is empty.
    """
    if not side.levels:
        return {"": side.shown[0]}
    pairs = combinations(range(len(side.levels)), 2)
    return {
        f"{side.levels[b]} vs {side.levels[a]}": side.shown[b] - side.shown[a] for a, b in pairs
    }


def _clearest(raw: Floats, first: Side, second: dict[str, Floats]) -> tuple[str, Floats]:
    """Return the contrast that is most sds from zero in some class, and its draws, (S, R).

    ``raw``, (S, R, C), is a term's coefficients, where R is 1 or the number of classes. ``second``
    has the weights of the second side's contrasts, by name.
    """
    contrasts = {}
    for first_name, first_weights in _contrasts(first).items():
        for second_name, second_weights in second.items():
            name = " × ".join(part for part in (first_name, second_name) if part)
            contrasts[name] = np.kron(first_weights, second_weights)
    weights = np.array(list(contrasts.values()))  # (contrasts, C)
    mean = raw.mean(axis=0)
    centred = (raw - mean).swapaxes(0, 1)
    # Each contrast's sum of squares over the draws. So its clarity is in proportion to its z².
    squares = np.einsum("oa,rab,ob->ro", weights, centred.mT @ centred, weights, optimize=True)
    clarity = (mean @ weights.T) ** 2 / (squares + 1e-300)  # (R, contrasts)
    best = int(clarity.max(axis=0).argmax())
    return list(contrasts)[best], raw @ weights[best]


def _classes_differ(raw: Floats, level: float) -> bool:
    """Return whether any two classes differ in some coefficient, from the draws, (S, K, C).

    The intervals are widened for the number of comparisons, by Bonferroni's rule.
    """
    first, second = np.triu_indices(raw.shape[1], 1)
    gaps = (raw[:, first] - raw[:, second]).reshape(len(raw), -1)
    if not gaps.size:
        return False
    return excludes_zero(gaps, 1 - (1 - level) / gaps.shape[1])


def _effect_rows(
    effects: Effects, shrinkage: Shrinkage, theta: Floats, draws: Draws, local: Floats, level: float
) -> Iterator[_Row]:
    """Yield the rows of one family's terms of one kind.

    ``theta`` is the draws of the family's parameters, and ``local`` those of the prior's scales.
    """
    included = shrinkage.prior.included(local)
    near_misses = stored_terms(draws.groups["posterior"].attrs)
    for t, (first, second) in enumerate(effects.terms):
        raw = theta[:, shrinkage.index[:, shrinkage.owner == t]]
        # The effect that a reader sees also has parts from the response's higher-order terms.
        coefficients, second_weights = effects.behind(t)
        contributing = theta[:, shrinkage.index[:, coefficients]]
        # A pair has one row, and a direct effect one for each of the covariate's model columns.
        if effects.kind == PAIR:
            second_contrasts = {second.name: _contrasts(second)}
        else:
            second_contrasts = {
                label: {"": weights}
                for label, weights in zip(second.labels, second_weights, strict=True)
            }
        is_near_miss = near_misses.get(Term(effects.kind, first.name, second.name), False)
        differs = effects.is_by_class and _classes_differ(raw, level)

        # r is the class for an effect by class, and otherwise always 0.
        for name, r in product(second_contrasts, range(raw.shape[1])):
            contrast, values = _clearest(contributing, first, second_contrasts[name])
            if included is not None:
                probability = float(included[:, r, t].mean())
                is_selected = probability > 0.5
            elif raw.shape[2] > 1:
                probability = agreement(raw[:, r])
                is_selected = probability > level
            else:
                probability = float(direction(values[:, r]))
                is_selected = probability > (1 + level) / 2
            # The posterior does not know that a near miss was the best of many.
            if is_near_miss:
                is_selected = False

            key: tuple[Hashable, ...] = (first.name, name)
            cells: dict[str, bool | float | str] = {
                "selected": is_selected,
                "probability": probability,
                "near_miss": is_near_miss,
                "contrast": contrast,
                "term": second.name,
            }
            if effects.is_by_class:
                key = (draws.classes[r], *key)
                cells["differs"] = differs
            yield _Row(effects.kind, key, values[:, r], cells)


def _rows(bound: BoundModel, draws: Draws, level: float) -> Iterator[_Row]:
    """Yield the rows of all three tables."""
    local_scales = {
        shrinkage.prefix: scales.local
        for shrinkage, scales in zip(bound.arrays.shrinkages, draws.scales, strict=True)
    }
    for family, parameters, _ in bound.arrays.families():
        theta = draws.x[:, parameters]
        for effects, places in added_terms(family):
            shrinkage = effects.shrinkage(places)
            local = local_scales[shrinkage.prefix]
            yield from _effect_rows(effects, shrinkage, theta, draws, local, level)


def _table(kind: str, all_rows: list[_Row], n_draws: int, level: float) -> pd.DataFrame:
    """Return the table of the terms of one kind, which has its columns even if it has no rows."""
    rows = [row for row in all_rows if row.kind == kind]
    index = pd.MultiIndex.from_tuples([row.key for row in rows], names=_INDEX[kind])
    values = np.column_stack([np.empty((n_draws, 0)), *(row.draws for row in rows)])
    columns = dict(_COLUMNS)
    if kind == BY_CLASS:
        columns["differs"] = bool
    cells = pd.DataFrame([row.cells for row in rows], index, list(columns)).astype(columns)
    return pd.concat([describe(values, index, level), cells], axis=1)


class TermTables(NamedTuple):
    """A model's pairs and direct effects, in the tables that ``Summary`` has under these names."""

    pairs: pd.DataFrame
    direct: pd.DataFrame
    direct_by_class: pd.DataFrame

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws, level: float) -> "TermTables":
        """Describe and select the terms, by the gate's rules."""
        rows = list(_rows(bound, draws, level))
        n_draws = len(draws.x)
        return cls(
            pairs=_table(PAIR, rows, n_draws, level).drop(columns="term"),
            direct=_table(DIRECT, rows, n_draws, level),
            direct_by_class=_table(BY_CLASS, rows, n_draws, level),
        )

    def sections(self, captions: Captions, level: float) -> Iterator[tuple[str, display.Section]]:
        """Yield the name of each table that has rows, and its section."""
        for name, table in self._asdict().items():
            if not len(table):
                continue
            heading, opening = _TEXTS[name]
            sentences = [opening]
            if name != "pairs":
                sentences.append(
                    "It is per unit of the covariate: a log odds ratio for an item, a log rate "
                    "ratio for a count, and otherwise a difference in the mean."
                )
            sentences.append("An ordinal item's is for each step of its scale.")
            if table["contrast"].astype(bool).any():
                sentences.append(
                    "An unordered item's is for the two answers that differ most surely."
                )
            sentences.append("A star marks those that are selected.")
            if len(set(_term_keys(table))) < len(table):
                sentences.append("A factor is selected as a whole, and not level by level.")
            if table["near_miss"].any():
                sentences.append(
                    "A near miss fell short of the search's bar. It counts in the intervals but is "
                    "never selected, as the best of many idle terms can look sure."
                )
            formatted = _formatted(table, captions, level)
            yield name, display.Section(heading, [" ".join(sentences)], formatted)


def _term_keys(table: pd.DataFrame) -> list[tuple[Hashable, ...]]:
    """Return for each row of a table a key that is the same for all rows of one term.

    It is the row's index, with the term's name in the place of the model column's.
    """
    if "term" not in table:
        return list(table.index)
    return [(*key[:-1], term) for key, term in zip(table.index, table["term"], strict=True)]


def _formatted(table: pd.DataFrame, captions: Captions, level: float) -> pd.DataFrame:
    """Return one of the three tables as text, with any class last in its index.

    A term is selected whole. So one with several rows gets a row of its own above them, which alone
    has the star and the probability.
    """
    rows_by_term: dict[tuple[Hashable, ...], list[Any]] = {}
    for key, row in zip(_term_keys(table), table.itertuples(), strict=True):
        rows_by_term.setdefault(key, []).append(row)
    estimates = dict(zip(table.index, display.estimates(table, None), strict=True))
    interval = display.interval_words(level)

    keys = []
    lines = []
    for (*component, response, _), rows in rows_by_term.items():
        first = rows[0]
        probability = "near miss" if first.near_miss else display.probability(first.probability)
        verdict = {"star": " *" if first.selected else "  ", "probability": probability}
        if "differs" in table:
            verdict["classes differ"] = "yes" if first.differs else ""
        name = captions.variable(str(response))
        classes = tuple(map(display.class_label, component))
        if len(rows) > 1:
            variable = captions.direct_term(first.Index[-1]).variable
            keys.append((name, f"{variable}, as a whole", *classes))
            lines.append(verdict)
        for row in rows:
            effect, bounds = estimates[row.Index]
            cells = {"answers": row.contrast, "effect": effect, interval: bounds, "star": "  "}
            if len(rows) == 1:
                cells |= verdict
            keys.append((name, captions.direct_term(row.Index[-1]).text, *classes))
            lines.append(cells)

    columns = ["effect", interval, "probability"]
    if "differs" in table:
        columns.append("classes differ")
    if table["contrast"].astype(bool).any():
        columns.insert(0, "answers")
    names = ["response", "covariate", "class"] if "term" in table else ["item", "with"]
    index = pd.MultiIndex.from_tuples(keys, names=names[: table.index.nlevels])
    text = pd.DataFrame(lines, index).fillna("")
    text["effect"] += text["star"]
    return text[columns]
