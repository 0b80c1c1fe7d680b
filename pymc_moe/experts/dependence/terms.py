"""A term is the product of two sides: an item's scores, and another's or a covariate's columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from scipy.linalg import helmert

from pymc_moe.experts.base import Experts
from pymc_moe.experts.categorical import CategoricalExperts
from pymc_moe.experts.parameters import Parameter
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.priors.base import Prior
from pymc_moe.priors.group_normal_gamma import GroupNormalGamma
from pymc_moe.priors.normal_gamma import NormalGamma
from pymc_moe.priors.shrinkage import ALL_CLASSES, Shrinkage

# The kinds of term, by their variables' names.
PAIR, DIRECT, BY_CLASS = "pair", "direct", "class_direct"


class Side(NamedTuple):
    """A response, or a term of a formula.

    Attributes
    ----------
    name
    places : its columns among a family's scores, or among its covariates' model columns
    shown : (labels, columns), the map from their coefficients to what a reader sees
    labels : the name of each such value
    levels : of an unordered item, whose values only mean something as differences
    passed : by the place of a higher-order column, what its coefficient adds to those values
    """

    name: str
    places: Ints
    shown: Floats
    labels: Sequence[str]
    levels: Sequence[str] = ()
    passed: Mapping[int, Floats] = {}


def item_scores(family: Experts, encoded: Floats) -> list[Floats]:
    """Return each item's scores, (levels, columns), centred on the answers in ``encoded``.

    Any two levels of a yes/no or unordered item lie 1 apart. An ordinal item's steps are even, and
    shortened if need be to give a standard deviation of ½, so that one prior suits them all.
    """
    found = []
    for n, answers in zip(family.answers_per_item, encoded.T, strict=True):
        share = np.bincount(answers[~np.isnan(answers)].astype(int), minlength=n) + 1e-9
        is_unordered = isinstance(family, CategoricalExperts) and n != 2
        scores = helmert(n).T / math.sqrt(2) if is_unordered else np.arange(n)[:, None] * 1.0
        scores = scores - (share := share / share.sum()) @ scores
        found.append(
            scores if is_unordered else scores / max(1.0, 2 * (share @ scores**2)[0] ** 0.5)
        )
    return found


def response_sides(family: Any, scores: Sequence[Floats], first: int = 0) -> list[Side]:
    """Return a side for each response, with columns from ``first`` on. Only items have scores."""
    names, sides = list(dict.fromkeys(own.response for own in family.outcomes)), []
    for j, name in enumerate(names):
        if not scores:
            shown, levels = np.array([[family.shift_units[j]]]), list[str]()
        elif scores[j].shape[1] == 1:
            shown, levels = scores[j][1:2] - scores[j][:1], []
        else:
            shown, levels = (
                scores[j] - scores[j].mean(axis=0),
                list(map(str, family.items[j].values)),
            )
        labels = [f"{name} = {level}" for level in levels] or [name]
        sides.append(Side(name, first + np.arange(shown.shape[1]), shown, labels, levels))
        first += shown.shape[1]
    return sides


def term_prior(prior: Prior, is_grouped: bool) -> Prior:
    """Return the gate's prior, or if some term has several columns, one that takes them whole."""
    if not is_grouped or prior.by_term or not prior.local_names:
        return prior
    return GroupNormalGamma(**asdict(prior) if type(prior) is NormalGamma else {})


@dataclass(frozen=True, eq=False)
class Effects:
    """One family's terms of one ``kind``, as a shrunk vector. ``suffix`` tells families apart."""

    kind: str
    suffix: str
    terms: tuple[tuple[Side, Side], ...]
    gate_prior: Prior

    def named(self, part: str = "") -> str:
        """Return the model's name for one of its variables or dimensions."""
        return self.kind + part + self.suffix

    @cached_property
    def sizes(self) -> Ints:
        """How many coefficients each term has."""
        return np.array([len(a.places) * len(b.places) for a, b in self.terms])

    @property
    def prior(self) -> Prior:
        """That of the coefficients."""
        return term_prior(self.gate_prior, bool(self.sizes.max() > 1))

    @cached_property
    def cells(self) -> tuple[Ints, Ints]:
        """Each coefficient's column on the first side, and on the second."""
        return tuple(np.array([c for a, b in self.terms for c in product(a.places, b.places)]).T)

    def behind(self, term: int) -> tuple[Ints, Floats]:
        """Return the coefficients behind what a reader sees of a term, and its second side's map.

        They are its own and those of the response's higher-order terms. The map is
        (labels, columns), and the coefficients run over the first side's columns, then over these.
        """
        first, second = self.terms[term]
        by_place = dict(zip(second.places.tolist(), second.shown.T, strict=True)) | {
            **second.passed
        }
        of_response, of_covariate = self.cells
        is_behind = np.isin(of_response, first.places) & np.isin(of_covariate, list(by_place))
        found = np.flatnonzero(is_behind)
        found = found[np.argsort(of_response[found], kind="stable")]
        places = of_covariate[found[: len(found) // len(first.places)]]
        return found, np.column_stack([by_place[place] for place in places])

    @cached_property
    def to_user(self) -> Floats:
        """The map from the coefficients to what a reader sees."""
        rows = []
        for term, (first, _) in enumerate(self.terms):
            coefficients, second_map = self.behind(term)
            shown = np.zeros((len(first.shown) * len(second_map), self.sizes.sum()))
            shown[:, coefficients] = np.kron(first.shown, second_map)
            rows.append(shown)
        return np.vstack(rows).T

    @property
    def dims(self) -> tuple[str, ...]:
        """Those of what a reader sees."""
        return ("component",) * (self.kind == BY_CLASS) + (self.named("_of"),)

    def coords(self) -> dict[str, list[str]]:
        """Return its dimensions."""
        join = (", " if self.kind == PAIR else " ~ ").join
        names = [join([a.name, b.name]) for a, b in self.terms]
        sized = zip(names, self.sizes, strict=True)
        return {
            self.named("_term"): names,
            self.named("_column"): [t + f" [{c}]" * int(n > 1) for t, n in sized for c in range(n)],
            self.dims[-1]: [join(c) for a, b in self.terms for c in product(a.labels, b.labels)],
        } | ({} if self.kind == BY_CLASS else {ALL_CLASSES: ["all"]})

    @cached_property
    def parameter(self) -> Parameter:
        """The coefficients as the prior sees them."""
        coords = {(dim := self.named("_column")): self.coords()[dim]}
        return Parameter(self.named("_raw"), coords, None, self.kind != BY_CLASS, False)

    def shrinkage(self, index: Ints) -> Shrinkage:
        """Return its block, given its places in ``theta``."""
        classes = np.arange(len(index)) if self.kind == BY_CLASS else None
        dims = (ALL_CLASSES if classes is None else "component", self.named("_term"))
        prefix = self.named() + "_prior_"
        return Shrinkage(self.prior, prefix, dims, classes, np.atleast_2d(index), self.sizes)

    def add_variables(self, part: Shrinkage) -> Any:
        """Add its prior to the current model, and return the coefficients."""
        variance = part.prior.add_variables(part.prefix, part.dims) * np.ones(1)
        sd = (variance * np.ones((len(part.index), len(self.sizes))))[:, part.owner] ** 0.5
        dims = (*self.dims[:-1], self.named("_column"))
        raw = pm.Normal(self.parameter.name, 0.0, sd if self.kind == BY_CLASS else sd[0], dims=dims)
        pm.Deterministic(self.named(), raw @ self.to_user, dims=self.dims)
        return raw
