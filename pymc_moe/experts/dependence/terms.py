"""Pairs and direct effects, as terms that each multiply two *sides*.

An item enters a term through its *scores*, which are numbers given to its levels. A pair multiplies
the scores of two items. A direct effect multiplies a response's by a covariate's model columns.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import helmert

from pymc_moe.experts.base import Experts
from pymc_moe.experts.bernoulli import BernoulliExperts
from pymc_moe.experts.categorical import CategoricalExperts
from pymc_moe.experts.items import ItemExperts
from pymc_moe.experts.parameters import Parameter
from pymc_moe.experts.protocols import added_terms, answers_per_item
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.priors.base import Prior
from pymc_moe.priors.group_normal_gamma import GroupNormalGamma
from pymc_moe.priors.normal_gamma import NormalGamma
from pymc_moe.priors.shrinkage import ALL_CLASSES, Shrinkage

# The kinds of term, by their variables' names.
PAIR = "pair"
DIRECT = "direct"
BY_CLASS = "class_direct"
# How a report's sentence on each kind begins.
_OPENINGS = {
    PAIR: "Some items were not independent, but had common log-linear terms",
    DIRECT: "Covariates had direct effects, common to the classes",
    BY_CLASS: "Covariates had direct effects that differed by class",
}


class Side(NamedTuple):
    """One of the two factors of a pair or direct effect: a response, or a term of a formula.

    Attributes
    ----------
    name
    places : its columns among a family's scores, or among its covariates' model columns
    shown : (labels, columns), the map from their coefficients to what a reader sees
    labels : the name of each such value
    levels : an unordered item's levels, whose values only mean something as differences
    passed : what a square's or an interaction's coefficient adds to the values that a reader sees
        of this lower-order term, by the place of that column
    """

    name: str
    places: Ints
    shown: Floats
    labels: Sequence[str]
    levels: Sequence[str] = ()
    passed: Mapping[int, Floats] = {}


def has_items(family: Experts) -> bool:
    """Return whether a plain family's responses are items, which can be in pairs."""
    return isinstance(family, BernoulliExperts | ItemExperts)


def item_scores(family: Experts, encoded: Floats) -> list[Floats]:
    """Return each item's scores, (levels, columns), centred on the answers in ``encoded``.

    Any two levels of a yes/no or unordered item lie 1 apart. An ordinal item's steps are even, and
    shortened if need be to give a standard deviation of ½, so that one prior suits them all.
    """
    by_item = []
    for n_levels, answers in zip(answers_per_item(family), encoded.T, strict=True):
        counts = np.bincount(answers[~np.isnan(answers)].astype(int), minlength=n_levels) + 1e-9
        share = counts / counts.sum()
        if isinstance(family, CategoricalExperts) and n_levels != 2:
            # Orthonormal contrasts put every two levels √2 apart.
            scores = helmert(n_levels).T / math.sqrt(2)
            by_item.append(scores - share @ scores)
        else:
            scores = np.arange(n_levels, dtype=float)[:, None]
            scores = scores - share @ scores
            sd = (share @ scores**2)[0] ** 0.5
            by_item.append(scores / max(1.0, 2 * sd))
    return by_item


def response_sides(family: Any, scores: Sequence[Floats], first: int = 0) -> list[Side]:
    """Return a side for each response, with columns from ``first`` on.

    ``scores`` are from :func:`item_scores`, or empty for a family whose responses are shifted.
    """
    sides = []
    for j, name in enumerate(dict.fromkeys(outcome.response for outcome in family.outcomes)):
        levels = []
        if not scores:
            shown = np.array([[family.shift_units[j]]])
        elif scores[j].shape[1] == 1:
            # A reader sees the effect of one step of the scale.
            shown = scores[j][1:2] - scores[j][:1]
        else:
            shown = scores[j] - scores[j].mean(axis=0)
            levels = list(map(str, family.items[j].values))
        labels = [f"{name} = {level}" for level in levels] or [name]
        sides.append(Side(name, first + np.arange(shown.shape[1]), shown, labels, levels))
        first += shown.shape[1]
    return sides


def term_prior(prior: Prior, is_grouped: bool) -> Prior:
    """Return the prior of the terms' coefficients, which is the gate's ``prior`` if that suits.

    ``is_grouped`` says whether some term has several coefficients. A prior that would shrink those
    one by one then gives way to one that shrinks each term as a whole.
    """
    if not is_grouped or prior.by_term or not prior.local_names:
        return prior
    if type(prior) is NormalGamma:
        return GroupNormalGamma(**asdict(prior))
    return GroupNormalGamma()


@dataclass(frozen=True, eq=False)
class Effects:
    """One family's terms of one kind, whose T coefficients form a vector with a shrinkage prior.

    Attributes
    ----------
    kind : PAIR, DIRECT or BY_CLASS, for which each class has such a vector
    suffix : ends the variables' names, to tell one family's from another's
    terms : for each, a response's side, and another response's or a covariate's
    gate_prior : the prior of the gate, from which :attr:`prior` follows
    """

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
        """The coefficients' prior."""
        return term_prior(self.gate_prior, bool(self.sizes.max() > 1))

    @cached_property
    def cells(self) -> tuple[Ints, Ints]:
        """Each coefficient's column on the first side, (T,), and on the second, (T,)."""
        columns: list[tuple[int, int]] = []
        for first, second in self.terms:
            columns += product(first.places, second.places)
        on_first, on_second = np.array(columns).T
        return on_first, on_second

    def behind(self, term: int) -> tuple[Ints, Floats]:
        """Return what is needed to show a term in the user's units.

        Returns
        -------
        coefficients : which of the T it depends on: its own, and those of the same response's
            higher-order terms. They are sorted by their column on the first side.
        second_map : (labels, columns), from the second side's columns among those coefficients to
            the values that a reader sees
        """
        first, second = self.terms[term]
        # By a column on the second side, what its coefficient adds to each label's value.
        adds = dict(zip(second.places.tolist(), second.shown.T, strict=True))
        adds.update(second.passed)

        on_first, on_second = self.cells
        is_behind = np.isin(on_first, first.places) & np.isin(on_second, list(adds))
        coefficients = np.flatnonzero(is_behind)
        coefficients = coefficients[np.argsort(on_first[coefficients], kind="stable")]
        # Each column on the first side goes with the same columns on the second.
        n_columns = len(coefficients) // len(first.places)
        columns = on_second[coefficients[:n_columns]]
        return coefficients, np.column_stack([adds[column] for column in columns])

    @cached_property
    def to_user(self) -> Floats:
        """The map from the coefficients to the values that a reader sees, (T, values)."""
        rows = []
        for term, (first, _) in enumerate(self.terms):
            coefficients, second_map = self.behind(term)
            shown = np.zeros((len(first.shown) * len(second_map), self.sizes.sum()))
            shown[:, coefficients] = np.kron(first.shown, second_map)
            rows.append(shown)
        return np.vstack(rows).T

    @property
    def is_by_class(self) -> bool:
        """Whether each class has coefficients of its own."""
        return self.kind == BY_CLASS

    @property
    def dims(self) -> tuple[str, ...]:
        """The dimensions of the variable that a reader sees."""
        return ("component", self.named("_of")) if self.is_by_class else (self.named("_of"),)

    def coords(self) -> dict[str, list[str]]:
        """Return the names of the terms, of their coefficients, and of what a reader sees."""
        separator = ", " if self.kind == PAIR else " ~ "
        terms = []
        coefficients = []
        shown = []
        for (first, second), size in zip(self.terms, self.sizes, strict=True):
            term = first.name + separator + second.name
            terms.append(term)
            coefficients += [term] if size == 1 else [f"{term} [{c}]" for c in range(size)]
            shown += [a + separator + b for a, b in product(first.labels, second.labels)]
        coords = {
            self.named("_term"): terms,
            self.named("_column"): coefficients,
            self.named("_of"): shown,
        }
        if not self.is_by_class:
            coords[ALL_CLASSES] = ["all"]
        return coords

    @cached_property
    def parameter(self) -> Parameter:
        """The coefficients as the prior sees them."""
        dim = self.named("_column")
        coords = {dim: self.coords()[dim]}
        return Parameter(self.named("_raw"), coords, shared=not self.is_by_class, identifies=False)

    def shrinkage(self, places: Ints) -> Shrinkage:
        """Return the coefficients' block under the prior, given their places in ``theta``."""
        classes = np.arange(len(places)) if self.is_by_class else None
        dims = ("component" if self.is_by_class else ALL_CLASSES, self.named("_term"))
        prefix = self.named() + "_prior_"
        return Shrinkage(self.prior, prefix, dims, classes, np.atleast_2d(places), self.sizes)

    def add_variables(self, shrinkage: Shrinkage) -> pt.TensorVariable:
        """Add the coefficients, (T,) or (K, T), to the current model, and return them."""
        variance = shrinkage.prior.add_variables(shrinkage.prefix, shrinkage.dims)
        # Under some priors that is one number.
        by_term = variance * np.ones((len(shrinkage.index), len(self.sizes)))
        sd = by_term[:, shrinkage.owner] ** 0.5
        dims = (*self.dims[:-1], self.named("_column"))
        raw = pm.Normal(self.parameter.name, 0.0, sd if self.is_by_class else sd[0], dims=dims)
        pm.Deterministic(self.named(), raw @ self.to_user, dims=self.dims)
        return raw


def terms_in_words(experts: Sequence[Experts], caption: Callable[[str], str]) -> Iterator[str]:
    """Yield a report's sentences on all families' terms. ``caption`` words a variable's name."""
    all_effects = [effects for family in experts for effects, _ in added_terms(family)]
    for kind, opening in _OPENINGS.items():
        phrases = []
        for effects in all_effects:
            if effects.kind != kind:
                continue
            for sides in effects.terms:
                first, second = (caption(side.name) for side in sides)
                phrases.append(f"{first} and {second}" if kind == PAIR else f"{second} on {first}")
        if phrases:
            yield f"{opening}: {'; '.join(phrases)}."
    if all_effects:
        priors = " or ".join(dict.fromkeys(effects.prior.in_words() for effects in all_effects))
        yield f"These terms had {priors}. Profiles are averages over each class's members."
