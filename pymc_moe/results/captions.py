"""Columns, terms and parameters, in the words that a reader should see."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.expression import Expression
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.protocols import curve_of, direct_matrices
from pymc_moe.model.bound_model import BoundModel


class Caption(NamedTuple):
    """A model column: its variable and, for a factor, its level and the one that it is against."""

    variable: str
    level: str = ""
    reference: str = ""

    @property
    def text(self) -> str:
        """The caption on one line, such as "sex: male vs female"."""
        if not self.level:
            return self.variable
        if not self.reference:
            return f"{self.variable}: {self.level}"
        return f"{self.variable}: {self.level} vs {self.reference}"


def _suffixes(matrix: ModelMatrix) -> dict[str, dict[Expression, str]]:
    """Return, by model column, what its name has in brackets after each of its factors.

    For "sex[T.male]:age", that is "T.male" for sex and "" for age.
    """
    suffixes = {}
    for term, places in zip(matrix.terms.products, matrix.term_places, strict=True):
        factors = [factor for factor in term if not isinstance(factor, str)]
        if not factors:
            continue
        # Each factor may appear in the name as ":factor" or ":factor[level]", or not at all.
        pattern = "".join(rf"(?::{re.escape(factor.text)}((?:\[.*?\])?))?" for factor in factors)
        for place in places:
            name = matrix.names[place]
            if match := re.fullmatch(pattern, ":" + name, re.DOTALL):
                suffixes[name] = {
                    factor: brackets[1:-1]
                    for factor, brackets in zip(factors, match.groups(), strict=True)
                    if brackets is not None
                }
    return suffixes


def _crossed(parts: list[str]) -> str:
    """Join the parts of an interaction's caption that are not empty."""
    return " × ".join(part for part in parts if part)


def _captions(matrix: ModelMatrix, labels: dict[str, str]) -> dict[str, Caption]:
    """Return the model columns' captions by name, except any that two columns would share."""
    suffixes = _suffixes(matrix)

    def factor_caption(factor: Expression, suffix: str) -> Caption:
        column = factor.declared_factor or factor.text
        variable = labels.get(column, column)
        # "T." marks a level that is contrasted with a reference level.
        level = suffix.removeprefix("T.")
        if column not in matrix.levels:
            return Caption(variable, level)
        levels = [str(value) for value in matrix.levels[column].values]
        if not (suffix.startswith("T.") and level in levels):
            return Caption(variable, suffix)
        # The reference is the level that has no column of its own.
        contrasted = {by_factor.get(factor) for by_factor in suffixes.values()}
        references = [other for other in levels if f"T.{other}" not in contrasted]
        return Caption(variable, level, ", ".join(references))

    captions = {}
    for name, by_factor in suffixes.items():
        parts = [factor_caption(factor, suffix) for factor, suffix in by_factor.items()]
        captions[name] = Caption(
            variable=_crossed([part.variable for part in parts]),
            level=_crossed([part.level for part in parts]),
            reference=_crossed([part.reference for part in parts]),
        )
    n_uses = Counter(caption.text for caption in captions.values())
    return {name: caption for name, caption in captions.items() if n_uses[caption.text] == 1}


def _all_captions(matrices: Sequence[ModelMatrix], labels: dict[str, str]) -> dict[str, Caption]:
    """Return several formulas' captions by name. For a name that they share, the last one's."""
    captions: dict[str, Caption] = {}
    for matrix in matrices:
        captions |= _captions(matrix, labels)
    return captions


@dataclass(frozen=True)
class Captions:
    """The words in which results name columns and terms.

    Attributes
    ----------
    labels : dict
        By column of the data, the label that its file gave it.
    terms : dict
        By model column, its caption: in the gate, if it is there.
    regression_terms, direct_terms, move_terms : dict
        Those captions in the regressions, the direct effects and the transitions. They are kept
        apart because a factor's reference level can differ between formulas that see different
        rows: no move arrives at the first wave, for example.
    """

    labels: dict[str, str]
    terms: dict[str, Caption]
    regression_terms: dict[str, Caption] = field(default_factory=dict)
    direct_terms: dict[str, Caption] = field(default_factory=dict)
    move_terms: dict[str, Caption] = field(default_factory=dict)

    @classmethod
    def of(
        cls, bound: BoundModel, frame: pd.DataFrame | None = None, matrix: ModelMatrix | None = None
    ) -> "Captions":
        """Return a model's captions.

        A ``frame`` adds its columns' labels. A ``matrix`` is captioned in place of the model's own.
        """
        file_labels = frames.variable_labels(bound.frame)
        if frame is not None:
            file_labels |= frames.variable_labels(frame)
        unlabelled = [column for column in bound.frame if column not in file_labels]
        n_uses = Counter([*file_labels.values(), *unlabelled])
        # A label that could mean two columns gets the column's name too.
        labels = {
            column: f"{label} ({column})" if n_uses[label] > 1 else label
            for column, label in file_labels.items()
        }

        if matrix:
            return cls(labels, _captions(matrix, labels))
        experts = bound.arrays.experts
        of_regressions = [curve.matrix for curve in map(curve_of, experts) if curve]
        of_direct = [coding for family in experts for coding in direct_matrices(family)]
        return cls(
            labels,
            terms=_all_captions(bound.matrices, labels),
            regression_terms=_all_captions(of_regressions, labels),
            direct_terms=_all_captions(of_direct, labels),
            move_terms=_all_captions(bound.latent_matrices, labels),
        )

    def variable(self, column: str) -> str:
        """Return a column's label, or else its name."""
        return self.labels.get(column, column)

    def term(self, name: str) -> Caption:
        """Return the caption of a model column of the gate."""
        return self.terms.get(name, Caption(name))

    def direct_term(self, name: str) -> Caption:
        """Return the caption of a model column of the direct effects."""
        return self.direct_terms.get(name, Caption(self.variable(name)))

    def move_term(self, name: str) -> Caption:
        """Return the caption of a model column of the transitions."""
        return self.move_terms.get(name, Caption(name))

    def quantity(self, name: str) -> str:
        """Reword a profile's name, such as "P(q1 = yes)", "mean(y)" or "y ~ x"."""
        left, tilde, right = name.partition(" ~ ")
        # Longer names are tried first, in case a shorter one is part of them.
        for column in sorted(self.labels, key=len, reverse=True):
            # The column comes first, or after "(" or "log ". It comes last, or before " = ", ": "
            # or a final ")".
            pattern = rf"(?:^|(?<=\()|(?<=^log )){re.escape(column)}(?= = |\)$|$|: )"
            if match := re.search(pattern, left):
                left = left[: match.start()] + self.labels[column] + left[match.end() :]
                break
        return left + tilde + self.regression_terms.get(right, self.term(right)).text
