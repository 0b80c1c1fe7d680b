"""Give bound families the terms that a user named."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pymc_moe import limits
from pymc_moe.data.formula import Terms
from pymc_moe.data.wording import listed
from pymc_moe.experts.base import Experts
from pymc_moe.experts.dependence.blocks import Block, connected
from pymc_moe.experts.dependence.covariates import DirectColumns
from pymc_moe.experts.dependence.shifted import Shifted, WithShifts
from pymc_moe.experts.dependence.shifted_units import ShiftedUnits, ShiftedUnitsOnGrid
from pymc_moe.experts.dependence.terms import (
    BY_CLASS,
    DIRECT,
    PAIR,
    Effects,
    Side,
    has_items,
    item_scores,
    response_sides,
)
from pymc_moe.experts.dependence.tilted import Tilted
from pymc_moe.experts.protocols import is_by_unit, quadrature_of
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.kernels.arrays import Floats
from pymc_moe.priors.base import Prior

# For the kinds DIRECT and BY_CLASS, each response's covariates.
Formulas = Mapping[str, Mapping[str, Terms]]
# For each kind, the two sides of each term.
_TermsByKind = dict[str, list[tuple[Side, Side]]]


def responses_of(family: Experts) -> list[str]:
    """Return a family's responses."""
    return list(dict.fromkeys(outcome.response for outcome in family.outcomes))


def _blocks(
    sides: Sequence[Side], n_levels: Sequence[int], terms: _TermsByKind
) -> tuple[tuple[Block, ...], tuple[Block, ...]]:
    """Return the blocks of items that have terms, and each other item as a block of its own."""
    place = {side.name: j for j, side in enumerate(sides)}
    pairs = [(place[first.name], place[second.name]) for first, second in terms[PAIR]]
    # For each item, the covariates' columns that act on it.
    acting: list[list[int]] = [[] for _ in sides]
    for item, covariate in terms[DIRECT] + terms[BY_CLASS]:
        acting[place[item.name]].extend(covariate.places)

    blocks = []
    singles = []
    for joined in connected(len(sides), pairs):
        # A block lists first its tilted items, which are those that covariates act on.
        tilted = [j for j in joined if acting[j]]
        items = tilted + [j for j in joined if not acting[j]]
        shape = tuple(n_levels[j] for j in items)
        if math.prod(shape) > limits.MOST_CELLS:
            raise ValueError(
                f"The pairs join {listed([sides[j].name for j in joined], 30)} into one "
                f"block of {math.prod(shape):,} cells, and at most {limits.MOST_CELLS:,} can be "
                "summed. Leave out some of its pairs, so that it falls into smaller blocks."
            )
        block = Block(np.array(items), shape, tuple(np.array(acting[j]) for j in tilted))
        if len(items) > 1 or tilted:
            blocks.append(block)
        else:
            singles.append(block)
    return tuple(blocks), tuple(singles)


def _responses(hosts: Sequence[Experts], frame: pd.DataFrame) -> tuple[list[Side], list[Floats]]:
    """Return a side for each of the hosts' responses; and if those are items, their scores."""
    sides: list[Side] = []
    scores: list[Floats] = []
    for host in hosts:
        host_scores = item_scores(host, host.encode(frame)) if has_items(host) else []
        n_before = sum(len(side.places) for side in sides)
        sides += response_sides(host, host_scores, n_before)
        scores += host_scores
    return sides, scores


def _terms_on(
    sides: Sequence[Side], frame: pd.DataFrame, pairs: Sequence[Sequence[str]], formulas: Formulas
) -> tuple[_TermsByKind, DirectColumns]:
    """Return the terms that are on these responses, and the coding of their covariates."""
    side_of = {side.name: side for side in sides}
    distinct_formulas = {}
    for by_response in formulas.values():
        for name, formula in by_response.items():
            if name in side_of:
                distinct_formulas[formula.key] = formula
    columns = DirectColumns.learn(distinct_formulas, frame)
    covariates = columns.sides()

    terms: _TermsByKind = {PAIR: [(side_of[a], side_of[b]) for a, b in pairs if a in side_of]}
    for kind, by_response in formulas.items():
        terms[kind] = []
        for name, formula in by_response.items():
            if name in side_of:
                terms[kind] += [(side_of[name], covariate) for covariate in covariates[formula.key]]
    # An effect for each class leaves nothing for a common one.
    by_class = {(a.name, b.name) for a, b in terms[BY_CLASS]}
    terms[DIRECT] = [(a, b) for a, b in terms[DIRECT] if (a.name, b.name) not in by_class]
    return terms, columns


def _check_term(host: Experts, first: Side, second: Side) -> None:
    """Raise if the data could say nothing of a term on one of the ``host``'s responses."""
    for side in (first, second):
        if len(side.places) == 0:
            raise ValueError(
                f"Everyone gave the same answer to {side.name!r}, so it can have no term."
            )
    if isinstance(host, RegressionExperts) and second.name in host.matrix.slopes_by_term:
        raise ValueError(
            f"{second.name!r} is in the regression of {first.name!r} already, so it cannot "
            "also be a direct effect on it."
        )


def _shifting(host: Experts) -> type[WithShifts]:
    """Return the class that gives direct effects to a family whose responses are no items."""
    if not is_by_unit(host):
        return Shifted
    return ShiftedUnitsOnGrid if quadrature_of(host) else ShiftedUnits


def _extend(
    hosts: tuple[Experts, ...],
    frame: pd.DataFrame,
    pairs: Sequence[Sequence[str]],
    formulas: Formulas,
    prior: Prior,
    suffix: str,
) -> Experts:
    """Return one family for the ``hosts`` and their terms, whose names end in ``suffix``."""
    sides, scores = _responses(hosts, frame)
    terms, columns = _terms_on(sides, frame, pairs, formulas)
    effects = []
    for kind, of_kind in terms.items():
        for first, second in of_kind:
            _check_term(hosts[0], first, second)
        if of_kind:
            effects.append(Effects(kind, suffix, tuple(of_kind), prior))
    if not effects:
        responses = {side.name for side in sides}
        named = [name for by_response in formulas.values() for name in by_response]
        acted_on = listed(name for name in named if name in responses)
        raise ValueError(f"The direct effects on {acted_on} have only constant covariates.")

    n_classes = hosts[0].n_classes
    if not scores:
        # The responses are not items, so there is one host, whose responses the effects shift.
        with_shifts = _shifting(hosts[0])
        return with_shifts(n_classes, "", hosts, tuple(effects), columns, n_scores=len(sides))
    table = block_diag(*scores)
    blocks, singles = _blocks(sides, [len(of_item) for of_item in scores], terms)
    return Tilted(
        n_classes,
        "",
        hosts,
        tuple(effects),
        columns,
        n_scores=table.shape[1],
        scores=table,
        blocks=blocks,
        singles=singles,
    )


def _check_host(family: Experts, names: Sequence[str], paired: Collection[str]) -> None:
    """Raise if a family cannot have terms on these of its responses."""
    if has_items(family):
        return
    for name in names:
        if name in paired:
            raise ValueError(
                f"pairs names {name!r}, but pairs are for the items of Bernoulli, Ordinal and "
                "Categorical. Continuous responses are correlated within one Gaussian family."
            )
    if not isinstance(family, Shiftable):
        raise ValueError(f"Direct effects need a built-in family, which {names[0]!r} lacks.")


def with_terms(
    experts: Sequence[Experts],
    frame: pd.DataFrame,
    pairs: Sequence[Sequence[str]],
    formulas: Formulas,
    prior: Prior,
    together: Collection[str] = (),
) -> tuple[Experts, ...]:
    """Return the families with their pairs and direct effects.

    All families of items that have a term are joined into one, in the first one's place. If any of
    the items named in ``together`` has a term, the families of all those items are joined too.
    """
    paired = {name for pair in pairs for name in pair}
    touched = paired.union(*formulas.values())
    if not touched:
        return tuple(experts)
    if not touched.isdisjoint(together):
        touched.update(together)

    # Each group of hosts becomes one family. Those with no terms stay as they are.
    groups: list[list[Experts]] = []
    of_items: list[Experts] = []
    for family in experts:
        names = [name for name in responses_of(family) if name in touched]
        if not names:
            continue
        _check_host(family, names, paired)
        if not has_items(family):
            groups.append([family])
            continue
        if not of_items:
            # The list goes in once, where the first family of items is, and grows there.
            groups.append(of_items)
        of_items.append(family)

    extended = list(experts)
    for number, hosts in enumerate(groups, start=1):
        suffix = f"_{number}" if number > 1 else ""
        family = _extend(tuple(hosts), frame, pairs, formulas, prior, suffix)
        extended[extended.index(hosts[0])] = family
        for host in hosts[1:]:
            extended.remove(host)
    return tuple(extended)
