"""A random intercept under any likelihood, by quadrature."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.sparse import csr_array

from pymc_moe.experts.dependence.residuals import Records
from pymc_moe.experts.observed import cell_log_density
from pymc_moe.experts.regression.experts import RegressionData, RegressionExperts
from pymc_moe.experts.regression.mixed import GivenShift, MixedExperts
from pymc_moe.experts.unit_effects import OnGrid, Prepared
from pymc_moe.kernels.arrays import Floats, Ints


class _Data(NamedTuple):
    """V distinct records, and the U units that have them.

    Attributes
    ----------
    records : the regression's data of the V records
    to_units : (U, V), how often each unit has each record, or zero if its response is missing
    to_records : (V, U), the transpose of that
    """

    records: RegressionData
    to_units: csr_array
    to_records: csr_array


@dataclass(frozen=True, eq=False)
class RandomInterceptExperts(OnGrid, MixedExperts):  # type: ignore[misc]
    """At the grid's node u, a class's η gains u times the standard deviation of its intercepts."""

    @property
    def effect_in_words(self) -> str:
        return f"intercept of {self.likelihood.response}"

    def _shifts(self, theta: Floats) -> Floats:
        """Return each class's intercept at each of the Q nodes, (K, Q)."""
        return np.exp(0.5 * self.spreads(theta)) * self.nodes

    def _at_nodes(self, theta: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Return η, (K × Q, V), and the extras, (K × Q, E), as if each node were a class."""
        coefficients, extras = self.split(theta)
        eta = (coefficients @ x)[:, None] + self._shifts(theta)[..., None]
        return eta.reshape(-1, x.shape[1]), extras.repeat(self.n_nodes, axis=0)

    def prepare_units(self, encoded: Floats, members: csr_array) -> Prepared:
        present = csr_array(members * ~np.isnan(encoded[:, 0]))
        present.eliminate_zeros()
        return Prepared(_Data(self.prepare(encoded), present, csr_array(present.T)))

    def at_nodes(self, theta: Floats, data: _Data) -> Floats:
        eta, extras = self._at_nodes(theta, data.records.x)
        by_record = self.likelihood.log_density(eta, extras, data.records.responses)
        return np.ascontiguousarray((data.to_units @ by_record.T).T)

    def gradient(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        records, _, to_records = data.data
        weight = np.ascontiguousarray((to_records @ self.node_weights(theta, data, weight).T).T)
        eta, extras = self._at_nodes(theta, records.x)
        gradients = self.likelihood.gradient(eta, extras, records.responses, weight)
        by_eta, *by_extras = (part.reshape(self.n_classes, self.n_nodes, -1) for part in gradients)
        parts = [by_eta.sum(axis=1) @ records.x.T]
        parts += [by_extra.sum(axis=1) for by_extra in by_extras]
        # The intercept at a node is proportional to exp(log variance / 2).
        parts.append(0.5 * np.vecdot(by_eta.sum(axis=2), self._shifts(theta)))
        return self.gathered(np.column_stack(parts))

    def effects_given(
        self, theta: Floats, data: Prepared, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        mean, drawn = super().effects_given(theta, data, rng)
        sd = self.factors(theta)
        return mean * sd, drawn * sd

    def expected(self, theta: Floats, encoded: Floats, shift: Floats | float = 0.0) -> Floats:
        """Average the mean over the intercepts. Under a link that is not the mean at zero."""
        mean = np.zeros((self.n_classes, len(encoded), 1))
        for chance, intercepts in zip(np.exp(self.log_weights), self._shifts(theta).T, strict=True):
            at_node = shift + intercepts[:, None, None]
            mean += chance * RegressionExperts.expected(self, theta, encoded, at_node)
        return mean

    def mean_slopes(self, theta: Floats, records: Records) -> Floats:
        rows = records.data.data.records
        eta, extras = self._at_nodes(theta, rows.x)
        weight = rows.weighted(np.ones(eta.shape))
        slopes, *_ = self.likelihood.gradient(eta, extras, rows.responses, weight)
        slopes = slopes.reshape(self.n_classes, self.n_nodes, -1)
        chances = self.node_chances(theta, records.data)
        return np.einsum("kqf,kqf->kf", chances[..., records.pattern], slopes[..., records.record])

    def outcome_variances(self, theta: Floats) -> Floats | None:
        """Return NaN for a continuous response, which is not normal within a class."""
        variances = super().outcome_variances(theta)
        return None if variances is None else np.full(variances.shape, np.nan)

    def unit_logp(
        self,
        value: TensorVariable,
        has: TensorVariable,
        owner: Ints,
        loading: TensorVariable,
        given: GivenShift,
    ) -> TensorVariable:
        kind, parameters = given(self.nodes[:, None] * loading[:, 0])
        value = pt.broadcast_to(value, (self.n_nodes, value.shape[0]))
        by_row = pt.switch(has, cell_log_density(kind, value, *parameters), 0)
        total = pt.zeros((int(owner.max()) + 1, self.n_nodes))[owner].inc(by_row.T)
        return pt.logsumexp(total + self.log_weights, axis=1)
