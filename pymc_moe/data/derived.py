"""Find the columns that were computed beforehand as a square or a product of others.

Users of Stata, SPSS and Mplus store age² or year × arm as a column. Such a column must be freed of
its lower-order terms as ``I(age^2)`` is, and must move when its parents are given other values.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.columns import Levels, numbers
from pymc_moe.kernels.arrays import Floats, Ints

# Parents are sought in a sample of so many rows, and then confirmed in all.
_N_PROBED_ROWS = 200
_FEWEST_ROWS = 20
_MOST_LEVELS = 30
# Among more candidates than this, only the one most correlated with a column is tried as its first
# parent, and only if that correlation is above the least.
_FEW_CANDIDATES = 25
_LEAST_CORRELATION = 0.7
# The largest residual standard deviation, over the column's own, of a product that was stored
# exactly, and of one that was rounded.
_EXACT = 1e-9
_ROUNDED = 1e-3
# The residual must also be below this fraction of that of a fit without the product.
_CLEAR = 0.03


class Parent(NamedTuple):
    """A numeric column; or with ``levels``, whether a factor is at its ``level``."""

    name: str
    levels: Levels | None = None
    level: int = 0

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return its values, (N,), NaN where the column is missing."""
        if self.levels is None:
            return numbers(frame[self.name])
        codes = self.levels.codes(frame[self.name])
        return np.where(codes < 0, np.nan, codes == self.level)


def _basis(first: Floats, second: Floats) -> Floats:
    """Return 1, a, b and ab, (4, N), for two parents a and b, (N,)."""
    return np.array([np.ones(len(first)), first, second, first * second])


@dataclass(frozen=True, eq=False)
class Derived:
    """The column ``name``, which is c₀ + c₁a + c₂b + c₃ab. The parents a and b may be the same.

    Attributes
    ----------
    name
    first, second : the parents
    centres, spreads : (2,), by which the parents are standardised to give a and b
    coefficients : (4,)
    """

    name: str
    first: Parent
    second: Parent
    centres: Floats
    spreads: Floats
    coefficients: Floats

    @property
    def parents(self) -> set[str]:
        """The columns that it is computed from."""
        return {self.first.name, self.second.name}

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return what the column would be in these rows, (N,)."""
        parents = np.array([self.first.of(frame), self.second.of(frame)])
        first, second = (parents - self.centres[:, None]) / self.spreads[:, None]
        # Unlike BLAS, this keeps equal rows exactly equal.
        return (self.coefficients[:, None] * _basis(first, second)).sum(axis=0)


def descendants(derived: Sequence[Derived], name: str) -> set[str]:
    """Return the columns that are computed from this one, at any remove."""
    children = {column.name for column in derived if name in column.parents}
    return children.union(*(descendants(derived, child) for child in children))


def rederived(derived: Sequence[Derived], frame: pd.DataFrame, changed: str) -> pd.DataFrame:
    """Return the rows, with all that depends on the ``changed`` column computed afresh."""
    for column in derived:
        if changed in column.parents:
            fresh = column.of(frame)
            fresh = np.where(np.isnan(fresh), numbers(frame[column.name]), fresh)
            frame = rederived(derived, frame.assign(**{column.name: fresh}), column.name)
    return frame


def _without(values: Floats, direction: Floats) -> Floats:
    """Return each row of ``values``, (C, n), less its projection on ``direction``, (C or 1, n)."""
    size = (direction**2).sum(axis=-1, keepdims=True)
    overlap = (values * direction).sum(axis=-1, keepdims=True)
    return values - direction * np.divide(overlap, size, out=0.0 * overlap, where=size > 1e-18)


def _likeliest_parents(probes: Floats, target: int, allowed: Ints) -> tuple[int, int] | None:
    """Return the two rows of ``probes`` whose product best explains row ``target``, if any do.

    ``probes``, (C, n), has C candidates' standardised values in n rows of the data. Only the
    ``allowed`` ones may be parents.
    """
    firsts = allowed
    if len(allowed) > _FEW_CANDIDATES:
        correlation = np.abs(probes[allowed] @ probes[target]) / probes.shape[1]
        if correlation.max() <= _LEAST_CORRELATION:
            return None
        firsts = allowed[[correlation.argmax()]]
    best = None
    least_residual_sd = 3 * _ROUNDED
    for first in firsts:
        # Regress the target on a, b and ab by Gram-Schmidt, for every second parent b at once.
        products = probes[allowed] * probes[first]
        products -= products.mean(axis=1, keepdims=True)
        seconds = _without(probes[allowed], probes[first])
        products = _without(_without(products, probes[first]), seconds)
        linear_rest = _without(_without(probes[[target]], probes[first]), seconds)
        residual_sd = _without(linear_rest, products).std(axis=1)
        residual_sd[residual_sd >= _CLEAR * linear_rest.std(axis=1) - 1e-13] = np.inf
        # Among exact fits, a square is the simplest.
        residual_sd = np.maximum(residual_sd, _EXACT) * np.where(allowed == first, 0.5, 1.0)
        if residual_sd.min() < least_residual_sd:
            best = int(first), int(allowed[residual_sd.argmin()])
            least_residual_sd = float(residual_sd.min())
    return best


def _fitted(
    frame: pd.DataFrame, name: str, first: Parent, second: Parent
) -> tuple[Derived, float] | None:
    """Fit a column as c₀ + c₁a + c₂b + c₃ab of two parents. Return None unless it clearly is that.

    Otherwise return the fit, and its residual standard deviation over the column's own.
    """
    column = numbers(frame[name])
    parents = np.array([first.of(frame), second.of(frame)])
    centres = parents.mean(axis=1)
    spreads = parents.std(axis=1)
    basis = _basis(*(parents - centres[:, None]) / spreads[:, None]).T
    centred = column - column.mean()
    coefficients = np.linalg.lstsq(basis, centred, rcond=1e-12)[0]
    residual_sd = (centred - basis @ coefficients).std()
    linear = basis[:, :3] @ np.linalg.lstsq(basis[:, :3], centred, rcond=1e-12)[0]
    if residual_sd > _ROUNDED * column.std() or residual_sd >= _CLEAR * (centred - linear).std():
        return None
    coefficients[0] += column.mean()
    return Derived(name, first, second, centres, spreads, coefficients), residual_sd / column.std()


def find_derived(
    frame: pd.DataFrame, numeric: Sequence[str], levels: Mapping[str, Levels]
) -> tuple[Derived, ...]:
    """Return those of the ``numeric`` columns that are derived from others, or from factors.

    A column with two values never counts as derived: it has no origin to depend on, and dummies
    are often nested.
    """
    candidates = [Parent(name) for name in numeric]
    for name, factor in levels.items():
        if name not in numeric and len(factor.values) <= _MOST_LEVELS:
            candidates += [Parent(name, factor, level) for level in range(len(factor.values))]
    frame = frame[list(dict.fromkeys(parent.name for parent in candidates))].dropna()
    if not numeric or len(candidates) < 2 or len(frame) < _FEWEST_ROWS:
        return ()
    n_probed = min(len(frame), _N_PROBED_ROWS)
    probed = frame.iloc[np.random.default_rng(0).choice(len(frame), n_probed, replace=False)]
    probes = np.array([parent.of(probed) for parent in candidates])
    varies = np.ptp(probes, axis=1) > 0
    # Of two columns that are each a function of the other, the later counts as derived.
    waiting = [n for n in reversed(range(len(numeric))) if len(np.unique(probes[n])) > 2]
    probes -= probes.mean(axis=1, keepdims=True)
    probes[varies] /= probes[varies].std(axis=1, keepdims=True)
    names = np.array([parent.name for parent in candidates], dtype=object)
    derived: list[Derived] = []
    # The exact ones come first: a calendar year is very nearly a quadratic in its own square.
    for tolerance in (_EXACT, _ROUNDED):
        rounded = []
        for target in waiting:
            name = numeric[target]
            is_allowed = varies.copy()
            for barred in (name, *descendants(derived, name)):
                is_allowed &= names != barred
            pair = _likeliest_parents(probes, target, np.flatnonzero(is_allowed))
            if pair is None:
                continue
            fit = _fitted(frame, name, candidates[pair[0]], candidates[pair[1]])
            if fit is None:
                continue
            column, relative_residual = fit
            if relative_residual <= tolerance:
                derived.append(column)
            else:
                rounded.append(target)
        waiting = rounded
    return tuple(derived)
