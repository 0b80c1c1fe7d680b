"""Each unit's cross-products, inside and outside the span of its random effects' columns."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_moe.kernels.arrays import Floats, Ints

# An eigenvalue counts as zero below this fraction of the largest, and a sum of squares below this
# fraction of the total.
_NOTHING = 1e-9


def _products(members: csr_array, first: Floats, second: Floats) -> Floats:
    """Return each unit's sum of the rows' outer products, (U, a, b)."""
    return np.stack([members @ (column[:, None] * second) for column in first.T], axis=1)


class UnitSums(NamedTuple):
    """What a linear mixed model needs of each of U units.

    A unit's rows have m columns W, the response first, and the q columns Z of its effects. Write
    Z = BR, with B orthonormal.

    Attributes
    ----------
    n : (U,), how many of its rows have a response
    root : (q, q, U), R; where a unit has too few rows, some of its rows are zero
    between : (m, q, U), B'W
    varying : the v columns that Z does not explain, the first always among them
    within : (v, v, U), their W'(I − BB')W
    """

    n: Floats
    root: Floats
    between: Floats
    varying: Ints
    within: Floats

    @classmethod
    def of(cls, columns: Floats, z: Floats, members: csr_array) -> "UnitSums":
        """Sum V records' ``columns``, (V, m), and ``z``, (V, q), by units' ``members``, (U, V).

        The first column is the response, NaN in a gap.
        """
        has_response = ~np.isnan(columns[:, :1])
        columns = np.where(has_response, columns, 0.0)
        z = np.where(has_response, z, 0.0)

        # R = length · axes, from the eigenvectors of Z'Z. A unit with few rows lacks some axes.
        values, vectors = np.linalg.eigh(_products(members, z, z))
        has_axis = values > _NOTHING * values[:, -1:]
        length = np.sqrt(np.where(has_axis, values, 1.0))[..., None]
        axes = np.where(has_axis[..., None], vectors.mT, 0.0)
        between = axes / length @ _products(members, z, columns)

        squares = members @ columns**2
        unexplained = (squares - (between**2).sum(axis=1)).sum(axis=0)
        varying = np.union1d(0, np.flatnonzero(unexplained > _NOTHING * squares.sum(axis=0)))
        explained = between[..., varying]
        within = _products(members, columns[:, varying], columns[:, varying])
        within -= explained.mT @ explained
        return cls(
            members @ has_response[:, 0].astype(float),
            np.ascontiguousarray(np.moveaxis(axes * length, 0, -1)),
            np.ascontiguousarray(between.T),
            varying,
            np.ascontiguousarray(within.T),
        )

    def residual_variance(self) -> float:
        """Return the response's variance about the units' own curves; NaN if too few show it."""
        total = self.within.sum(axis=2)
        slopes = np.linalg.lstsq(total[1:, 1:], total[1:, 0], rcond=_NOTHING)[0]
        # Each unit's own curve takes as many degrees of freedom as its R has rows that are not 0.
        df = self.n.sum() - self.root.any(axis=1).sum() - len(slopes)
        return (total[0, 0] - slopes @ total[1:, 0]) / df if df >= 10 else np.nan

    def identifies_variances(self) -> bool:
        """Return whether ZDZ' + σ²I, over all units, tells every entry of D and σ² apart."""
        gram = np.einsum("iau,ibu->abu", self.root, self.root)
        # Fisher's information at D = 0 and σ² = 1, up to each parameter's scale. Its rows are D's
        # entries (a, b), and last σ².
        a, b = np.tril_indices(len(self.root))
        information = np.empty((len(a) + 1, len(a) + 1))
        for row, (c, d) in enumerate(zip(a, b, strict=True)):
            information[row, :-1] = (gram[a, c] * gram[b, d] + gram[a, d] * gram[b, c]).sum(1) / 2
        information[-1, :-1] = information[:-1, -1] = gram[a, b].sum(axis=1)
        information[-1, -1] = self.n.sum()
        scale = np.sqrt(information.diagonal()) + 1e-300
        return bool(np.linalg.eigvalsh(information / scale / scale[:, None])[0] > _NOTHING)
