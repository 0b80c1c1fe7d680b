"""A random intercept under any likelihood, by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csr_array

from pymc_moe.experts.dependence.residuals import Records
from pymc_moe.experts.regression.experts import RegressionData, RegressionExperts
from pymc_moe.experts.regression.mixed import MixedExperts
from pymc_moe.experts.unit_effects import OnGrid, Prepared
from pymc_moe.kernels.arrays import Floats, Ints


class _Data(NamedTuple):
    """The distinct records; and how often each unit has each that is no gap, both ways round."""

    records: RegressionData
    to_units: csr_array
    to_records: csr_array


@dataclass(frozen=True, eq=False)
class RandomInterceptExperts(OnGrid, MixedExperts):  # type: ignore[misc]
    """At node u a class's η gains its standard deviation times u."""

    @property
    def effect_in_words(self) -> str:
        return f"intercept of {self.likelihood.response}"

    def _shifts(self, theta: Floats) -> Floats:
        """Return them, (K, Q)."""
        return np.exp(0.5 * self.spreads(theta)) * self.nodes

    def _at_nodes(self, theta: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Return η, (K × Q, V), and the extras."""
        b, extras = self.split(theta)
        eta = (b @ x)[:, None] + self._shifts(theta)[..., None]
        return eta.reshape(-1, x.shape[1]), extras.repeat(self.n_nodes, axis=0)

    def prepare_units(self, encoded: Floats, members: csr_array) -> Prepared:
        present = csr_array(members * ~np.isnan(encoded[:, 0]))
        present.eliminate_zeros()
        return Prepared(_Data(self.prepare(encoded), present, csr_array(present.T)))

    def at_nodes(self, theta: Floats, data: _Data) -> Floats:
        each = self.likelihood.log_density(*self._at_nodes(theta, data.records.x), data.records.own)
        return np.ascontiguousarray((data.to_units @ each.T).T)

    def gradient(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        records, _, to_records = data.data
        weight = np.ascontiguousarray((to_records @ self.node_weights(theta, data, weight).T).T)
        found = self.likelihood.gradient(*self._at_nodes(theta, records.x), records.own, weight)
        slope, *others = (own.reshape(self.n_classes, self.n_nodes, -1) for own in found)
        spread = 0.5 * np.vecdot(slope.sum(axis=2), self._shifts(theta))
        parts = slope.sum(axis=1) @ records.x.T, *(own.sum(axis=1) for own in others), spread
        return self.gathered(np.column_stack(parts))

    def effects_given(
        self, theta: Floats, data: Prepared, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        mean, drawn = super().effects_given(theta, data, rng)
        return mean * (sd := self.factors(theta)), drawn * sd

    def expected(self, theta: Floats, encoded: Floats, shift: Any = 0.0) -> Floats:
        """Return the mean over the intercepts, which a link sets apart from that at zero."""
        mean = np.zeros((self.n_classes, len(encoded), 1))
        for chance, intercepts in zip(np.exp(self.log_weights), self._shifts(theta).T, strict=True):
            at_node = shift + intercepts[:, None, None]
            mean += chance * RegressionExperts.expected(self, theta, encoded, at_node)
        return mean

    def mean_slopes(self, theta: Floats, records: Records) -> Floats:
        rows = records.data.data.records
        eta, extras = self._at_nodes(theta, rows.x)
        weight = rows.weighted(np.ones(eta.shape))
        slopes, *_ = self.likelihood.gradient(eta, extras, rows.own, weight)
        slopes = slopes.reshape(self.n_classes, self.n_nodes, -1)
        chances = self.node_chances(theta, records.data)
        return np.einsum("kqf,kqf->kf", chances[..., records.pattern], slopes[..., records.record])

    def outcome_variances(self, theta: Floats) -> Floats | None:
        found = super().outcome_variances(theta)
        return None if found is None else np.nan * found

    def unit_logp(
        self, value: Any, has: Any, owner: Ints, loading: Any, given: Callable[[Any], Any]
    ) -> Any:
        kind, *parameters = given(self.nodes[:, None] * loading[:, 0])
        value = pt.broadcast_to(value, (self.n_nodes, value.shape[0]))
        if hasattr(kind, "log_density"):
            each = kind.log_density(value, *parameters)
        else:
            each = pm.logp(kind.dist(*parameters), value)
        total = pt.zeros((int(owner.max()) + 1, self.n_nodes))[owner].inc(pt.switch(has, each, 0).T)
        return pt.logsumexp(total + self.log_weights, axis=1)
