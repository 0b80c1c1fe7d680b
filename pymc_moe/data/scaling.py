"""Centre and scale a model matrix for the prior, and find columns that add nothing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_moe.data.wording import listed, rows_text
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import DataWarning, doubt, warn


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from the user's model matrix x, (P, N), to mixing @ ((x − centre) · factor).

    Attributes
    ----------
    centre, factor : (P,)
    mixing : (P, P), which frees squares and interactions of their lower-order terms, and may recode
        a term so that one prior variance serves all of its columns; None if it would do nothing
    """

    centre: Floats
    factor: Floats
    mixing: Floats | None = None

    @classmethod
    def learn(cls, x: Floats, has_intercept: bool, standardize: bool) -> "Scaling":
        """Learn from a model matrix, (P, N).

        A column with two values is divided by their gap, so that the prior is on the same log odds
        ratio however rare one of them is; any other by its standard deviation. Without an
        intercept nothing is centred, as that would change the model. Beside an intercept a constant
        column is set to zero.
        """
        centre = np.zeros(len(x))
        factor = np.ones(len(x))
        first_slope = 1 if has_intercept else 0
        for p in range(first_slope, len(x)):
            column = x[p]
            low = column.min()
            high = column.max()
            is_constant = high - low <= 1e-13 * max(abs(low), abs(high))
            if is_constant:
                if has_intercept:
                    factor[p] = 0.0
                elif standardize and high != 0:
                    factor[p] = 1.0 / abs(high)
            elif standardize:
                two_valued = ((column == low) | (column == high)).all()
                factor[p] = 1.0 / (high - low if two_valued else column.std())
                centre[p] = column.mean() if has_intercept else 0.0
        return cls(centre, factor)

    def apply(self, x: Floats) -> Floats:
        """Scale a model matrix in place, and return it, mixed."""
        x -= self.centre[:, None]
        x *= self.factor[:, None]
        return self.mix(x)

    def mix(self, x: Floats) -> Floats:
        """Mix scaled columns. Unlike BLAS, this keeps equal rows of the data exactly equal."""
        return x if self.mixing is None else csr_array(self.mixing) @ x

    def to_user(self, beta: Any) -> Any:
        """Return scaled coefficients, an array or tensor (..., P), in the user's units."""
        if self.mixing is not None:
            beta = beta @ self.mixing
        slopes = beta * self.factor
        return slopes - self._centring(slopes)

    def from_user(self, beta: Any) -> Any:
        """Undo :meth:`to_user`, but for the columns that are set to zero."""
        unit = 1.0 / np.where(self.factor, self.factor, 1.0)
        beta = beta * unit + self._centring(beta)
        return beta if self.mixing is None else beta @ self._unmixing

    def _centring(self, slopes: Any) -> Any:
        """Return what centring adds to coefficients, (..., P): Σ slope · centre, to the first."""
        # A product, since a tensor's entries cannot be assigned as an array's are.
        first_unit_vector = np.eye(1, len(self.factor))[0]
        return (slopes * self.centre).sum(axis=-1, keepdims=True) * first_unit_vector

    def agrees(self, scaled: Floats, shown: Floats) -> bool:
        """Return whether ``scaled`` coefficients, (K, P), are ``shown`` in the user's units."""
        ours = self.to_user(scaled)
        return np.allclose(ours, shown, rtol=1e-4, atol=1e-4 * np.abs(ours).max(axis=0) + 1e-9)

    def reconciled(self, scaled: Floats, shown: Floats) -> Floats:
        """Return stored draws, (S, K, P), on this scale, given them ``shown`` in the user's units.

        Fits that were saved in formats 1 to 3 did not free terms of their lower-order ones. If such
        a file holds draws without their model, the user builds the model again, now with its terms
        freed. The ``scaled`` draws no longer apply, so they are worked out from the ``shown`` ones.
        """
        if self.mixing is None or self.agrees(scaled[-1], shown[-1]):
            return scaled
        return self.from_user(shown)

    @cached_property
    def _unmixing(self) -> Floats:
        assert self.mixing is not None
        # Calendar years give rows of very different sizes, none of which is negligible.
        sizes = np.abs(self.mixing).max(axis=1, keepdims=True)
        sizes[sizes == 0] = 1.0
        return np.linalg.pinv(self.mixing / sizes, 1e-14) / sizes.T


def warn_of_redundancy(x: Floats, names: Sequence[str]) -> None:
    """Warn of constant, collinear or too many columns in a scaled model matrix, (P, N)."""
    n_columns, n_rows = x.shape
    norm = np.sqrt(np.einsum("pn,pn->p", x, x))
    if constant := [name for name, size in zip(names, norm, strict=True) if size == 0]:
        warn(f"Constant covariates tell the model nothing: {listed(constant)}.", DataWarning)
    if n_columns > n_rows:
        warn(
            f"There are {n_columns:,} model columns for {rows_text(n_rows)}, so the coefficients "
            "will depend heavily on the prior.",
            DataWarning,
        )
        return
    used = np.flatnonzero(norm)
    cosines = (x @ x.T)[np.ix_(used, used)] / np.outer(norm[used], norm[used])
    values, vectors = np.linalg.eigh(cosines)
    # An eigenvector whose eigenvalue is zero weights some columns so that they add up to zero.
    involved = np.abs(vectors[:, values < 1e-12]).max(axis=1, initial=0.0) > 1e-4
    if involved.any():
        doubt(
            f"The covariates {listed([names[p] for p in used[involved]], 10)} are duplicates or "
            "sums of one another, so the data cannot tell their effects apart. Leave one out."
        )
