"""The columns of a regression's random effects, and the effects' covariance.

The prior sees the columns made orthonormal in turn, so that it depends on neither the origin nor
the unit of time. Their effects have half-normal standard deviations and LKJ(2) correlations, which
are those of independent Beta partial correlations (Lewandowski, Kurowicka and Joe 2009).
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
import pandas as pd
from scipy.special import expit

from pymc_moe.data.formula import Grouping
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.wording import listed
from pymc_moe.experts.regression.likelihood import Extra, Values
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.validation import DataWarning, treating_warnings

# The names of the parameters.
VARIANCE = "effect_variance_raw"
PARTIAL = "effect_partial_raw"
# The shape of the correlations' prior.
LKJ = 2.0
_MOST_EFFECTS = 10


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance D of q random effects.

    Its parameters are q log variances, and then the logits of (1 + partial correlation) / 2.

    Attributes
    ----------
    grouping : the formula's term, such as ``(1 + t | id)``
    matrix : the coding of its columns
    turn : (q, q), from the matrix's columns to orthonormal ones
    scale : the scale of the standard deviations' half-normal priors
    """

    grouping: Grouping
    matrix: ModelMatrix
    turn: Floats
    scale: float

    @classmethod
    def learn(cls, grouping: Grouping, frame: pd.DataFrame, scale: float) -> "Covariance":
        """Learn the columns from the training rows."""
        with treating_warnings("ignore", DataWarning):
            matrix, z = ModelMatrix.learn(grouping.terms, frame, True)
        if len(z) > _MOST_EFFECTS:
            raise ValueError(
                f"{grouping.text} gives each unit {len(z)} effects, and the limit is "
                f"{_MOST_EFFECTS}. If {listed(matrix.terms.columns)} is a time, make it a number."
            )
        gram = z @ z.T / z.shape[1]
        if np.linalg.eigvalsh(gram)[0] < 1e-10:
            raise ValueError(
                f"In {grouping.text}, one of {listed(matrix.names)} is constant or a sum of the "
                "others, so their effects cannot be told apart. Leave it out."
            )
        return cls(grouping, matrix, np.linalg.inv(np.linalg.cholesky(gram)), scale)

    def of(self, frame: pd.DataFrame) -> Floats:
        """Return the orthonormal columns, (N, q)."""
        # einsum keeps equal rows exactly equal, which the rounding in BLAS's product may not.
        return np.einsum("ab,bn->na", self.turn, self.matrix.of(frame))

    @cached_property
    def to_user(self) -> Floats:
        """The matrix, (q, q), such that ``effects @ to_user`` are those of the user's columns."""
        return self.matrix.scaling.to_user(self.turn)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """Each pair's later effect, and its earlier."""
        later, earlier = np.tril_indices(len(self.turn), -1)
        return later, earlier

    @cached_property
    def extras(self) -> tuple[Extra, ...]:
        """The parameters, with their priors."""
        names = self.matrix.names
        # The square of a half-normal is a gamma of shape ½.
        variance = Extra(VARIANCE, "log", 0.5, 0.5 / self.scale**2, coords={"effect": names})
        if len(names) == 1:
            return (variance,)
        later, earlier = self.pairs
        # With these shapes of the partial correlations' Betas, the correlations are LKJ.
        shape = LKJ + (len(names) - 2 - earlier) / 2
        pairs = [f"{names[j]}, {names[i]}" for i, j in zip(later, earlier, strict=True)]
        partial = Extra(
            PARTIAL, "logit", shape, shape, identifies=False, coords={"effect_pair": pairs}
        )
        return variance, partial

    @cached_property
    def _cell_of_pair(self) -> Floats:
        """For each pair, a matrix with a one where it lies below the diagonal, (pairs, q, q)."""
        eye = np.eye(len(self.turn))
        later, earlier = self.pairs
        return eye[later][:, :, None] * eye[earlier][:, None]

    @cached_property
    def _right_of_pair(self) -> Floats:
        """For each pair, a matrix with ones to the right of it in its row, (pairs, q, q)."""
        return self._cell_of_pair @ np.triu(np.ones(self.turn.shape), 1)

    def factor_of(self, variance: Values, chance: Values, module: ModuleType) -> Values:
        """Return D's Cholesky factor, (..., q, q), with NumPy or PyTensor as the ``module``.

        With partial correlations r = 2 · chance − 1, and 1 on the diagonal, entry (i, j) is
        √variance_i · r_ij · Π_(l < j) √(1 − r_il²).
        """
        chance = chance[..., None, None]
        partials = np.eye(len(self.turn)) + ((2.0 * chance - 1.0) * self._cell_of_pair).sum(axis=-3)
        # Each log(1 − r²) goes to the entries on its right, where the sum gives the product's log.
        log_left = module.log(4.0 * chance * (1.0 - chance) + 1e-300) * self._right_of_pair
        return variance[..., None] ** 0.5 * partials * module.exp(0.5 * log_left.sum(axis=-3))

    def factor(self, parameters: Floats) -> Floats:
        """Return D's Cholesky factor, (..., q, q), from its parameters as the sampler has them."""
        q = len(self.turn)
        return self.factor_of(np.exp(parameters[..., :q]), expit(parameters[..., q:]), np)

    def shown(self, factor: Values, unit: float) -> dict[str, Values]:
        """Return the standard deviations and correlations in the user's units, by name."""
        users_factor = (unit * self.to_user.T) @ factor
        sd = (users_factor**2).sum(axis=-1) ** 0.5
        later, earlier = self.pairs
        if len(later) == 0:
            return {"effect_sd": sd}
        directions = users_factor / sd[..., None]
        correlation = (directions[..., later, :] * directions[..., earlier, :]).sum(axis=-1)
        return {"effect_sd": sd, "effect_correlation": correlation}
