"""The tables of a model's pairs and direct effects."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.terms import BY_CLASS, DIRECT, PAIR, Side
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.level_pairs import direction
from pymc_moe.results.misfit.candidates import Term
from pymc_moe.results.search_record import stored_terms
from pymc_moe.results.tables import describe
from pymc_moe.results.terms import agreement

_INDEX = {
    PAIR: ["first", "second"],
    DIRECT: ["item", "covariate"],
    BY_CLASS: ["component", "item", "covariate"],
}
_COLUMNS = {"selected": bool, "probability": float, "contrast": object, "term": object}
_TEXTS = {
    "pairs": ("Items that go together within a class", "Each effect is a log odds ratio."),
    "direct": ("Direct effects", "Each effect holds within every class."),
    "direct_by_class": ("Direct effects in each class", "Each effect holds within one class."),
}


def _contrasts(side: Side) -> dict[str, Floats]:
    """Return each difference between two levels of an item, or its one value, in its columns."""
    if not side.levels:
        return {"": side.shown[0]}
    pairs = combinations(range(len(side.levels)), 2)
    return {
        f"{side.levels[b]} vs {side.levels[a]}": side.shown[b] - side.shown[a] for a, b in pairs
    }


def _clearest(raw: Floats, first: Side, second: dict[str, Floats]) -> tuple[str, Floats]:
    """Return the contrast that is farthest from zero in some class, and its draws, (S, R)."""
    options = {
        " × ".join(filter(None, (a, b))): np.kron(u, v)
        for (a, u), (b, v) in product(_contrasts(first).items(), second.items())
    }
    maps, centred = np.array(list(options.values())), (raw - raw.mean(axis=0)).swapaxes(0, 1)
    variance = np.einsum("oa,rab,ob->ro", maps, centred.mT @ centred, maps, optimize=True)
    best = int(((raw.mean(axis=0) @ maps.T) ** 2 / (variance + 1e-300)).max(axis=0).argmax())
    return list(options)[best], raw @ maps[best]


def _differ(raw: Floats, level: float) -> bool:
    """Return whether two classes differ in some column, with Bonferroni's allowance."""
    first, second = np.triu_indices(raw.shape[1], 1)
    if not (gaps := (raw[:, first] - raw[:, second]).reshape(len(raw), -1)).size:
        return False
    low, high = interval(gaps, 1 - (1 - level) / gaps.shape[1])
    return bool(((low > 0) | (high < 0)).any())


def _rows(bound: BoundModel, draws: Draws, level: float) -> Iterator[tuple[str, Any, Floats, Any]]:
    """Yield each row's kind, index, draws and further cells."""
    scales = {
        part.prefix: own for part, own in zip(bound.arrays.shrinkages, draws.scales, strict=True)
    }
    # The posterior does not know that a near miss was the best of many.
    is_near = stored_terms(draws.groups["posterior"].attrs)
    for family, at, _ in bound.arrays.families():
        for own, places in family.terms if isinstance(family, Extended) else ():
            part = own.shrinkage(places)
            included = part.prior.included(scales[part.prefix].local)
            for t, (first, second) in enumerate(own.terms):
                raw = draws.x[:, at.start + part.index[:, part.owner == t]]
                coefficients, second_map = own.behind(t)
                behind = draws.x[:, at.start + part.index[:, coefficients]]
                shown = zip(second.labels, second_map, strict=True)
                columns = (
                    {second.name: _contrasts(second)}
                    if own.kind == PAIR
                    else {n: {"": v} for n, v in shown}
                )
                differs = [_differ(raw, level)] * (own.kind == BY_CLASS)
                for (name, column), r in product(columns.items(), range(raw.shape[1])):
                    contrast, values = _clearest(behind, first, column)
                    chance, bar = float(direction(values[:, r])), (1 + level) / 2
                    if included is not None:
                        chance, bar = float(included[:, r, t].mean()), 0.5
                    elif raw.shape[2] > 1:
                        chance, bar = agreement(raw[:, r]), level
                    bar = 1.0 if is_near.get(Term(own.kind, first.name, second.name)) else bar
                    key = (draws.classes[r],) * len(differs) + (first.name, name)
                    yield (
                        own.kind,
                        key,
                        values[:, r],
                        (chance > bar, chance, contrast, second.name, *differs),
                    )


class AddedTerms(NamedTuple):
    """The frames of ``Summary`` with these names."""

    pairs: pd.DataFrame
    direct: pd.DataFrame
    direct_by_class: pd.DataFrame

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws, level: float) -> "AddedTerms":
        """Describe and select the terms, by the gate's rules."""
        rows, tables = list(_rows(bound, draws, level)), []
        for kind, names in _INDEX.items():
            own = [row for row in rows if row[0] == kind]
            index = pd.MultiIndex.from_tuples([row[1] for row in own], names=names)
            values = np.column_stack([draws.x[:, :0], *(row[2] for row in own)])
            columns = _COLUMNS | ({"differs": bool} if kind == BY_CLASS else {})
            rest = pd.DataFrame([row[3] for row in own], index, list(columns)).astype(columns)
            tables.append(pd.concat([describe(values, index, level), rest], axis=1))
        return cls(tables[0].drop(columns="term"), *tables[1:])

    def sections(self, words: Captions, level: float) -> Iterator[tuple[str, display.Section]]:
        """Yield the name of each frame that has rows, and its section."""
        for name, table in zip(self._fields, self, strict=True):
            heading, opening = _TEXTS[name]
            sentences = [
                opening,
                "It is per unit of the covariate: a log odds ratio for an item, a log rate ratio "
                "for a count, and otherwise a difference in the mean." * (name != "pairs"),
                "An ordinal item's is for each step of its scale.",
                "An unordered item's is for the two answers that differ most surely."
                * bool(table["contrast"].astype(bool).any()),
                "A star marks those that are selected.",
            ]
            if len(table):
                text = " ".join(filter(None, sentences))
                yield name, display.Section(heading, [text], _shown(table, words, level))


def _shown(table: pd.DataFrame, words: Captions, level: float) -> pd.DataFrame:
    shown = pd.DataFrame(
        display.estimates(table, None), columns=["effect", display.interval_words(level)]
    )
    shown["effect"] += np.where(table["selected"], " *", "  ")
    shown["probability"] = list(map(display.probability, table["probability"]))
    if "differs" in table:
        shown["classes differ"] = np.where(table["differs"], "yes", "")
    if table["contrast"].astype(bool).any():
        shown.insert(0, "answers", table["contrast"].to_numpy())
    keys = [
        (
            words.variable(first),
            words.term(second).text if second in words.terms else words.variable(second),
            *map(display.class_label, k),
        )
        for *k, first, second in table.index
    ]
    names = ["response", "covariate", "class"] if "term" in table else ["item", "with"]
    return shown.set_axis(pd.MultiIndex.from_tuples(keys, names=names[: table.index.nlevels]))
