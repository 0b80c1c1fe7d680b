"""Fisher's identity: a score is the complete-data score, averaged over whatever is latent.

A *row* stands for all individuals with the same data. If its covariates have gaps, each way of
filling them in is a *completion*. Each completion has an *occasion* for each of the row's records
(its sets of answers). On each occasion the individual is in one of S *states*: a class, along with
any node of a trait's grid.

Shapes: G rows of individuals, F occasions, V distinct records, K classes and Q nodes.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_softmax

from pymc_moe.experts.dependence.residuals import Residual
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture


class Averaging:
    """The posterior of the completions and the states, given the responses and the parameters.

    Attributes
    ----------
    pattern, record : (F,), each occasion's
    gate_columns : (F, P), the gate's model columns on each occasion
    n_classes, n_nodes : K, and Q, which is one without a trait
    """

    def __init__(self, arrays: Mixture, x: Floats) -> None:
        matrix, pattern, row, prior_chance = arrays.rows.unfolded()
        log_likelihoods = np.empty(len(arrays.rows.weight))
        arrays.classify(x, pointwise=log_likelihoods)
        log_joint = log_softmax(arrays.logits(x, matrix, row), axis=0)
        log_joint += arrays.log_density(x)[:, pattern]
        # The chance of each completion along with each class of the gate, (K, completions).
        first = prior_chance * np.exp(log_joint - log_likelihoods[row])
        occasions = arrays.latent.occasions(x, arrays.emissions, pattern, first)

        self.pattern = pattern[occasions.owner]
        self.record = occasions.record
        self.gate_columns = matrix.T[occasions.owner]
        self.n_classes = arrays.n_classes
        self.n_nodes = occasions.chance.shape[1]
        self._arrays = arrays
        self._n_records = arrays.observations.n_records
        self._chance = occasions.chance
        self._row = row[occasions.owner]

    @property
    def n_places(self) -> int:
        """The most rows that an array has, by occasion or by state and record."""
        return max(len(self.record), self.n_classes * self.n_nodes * self._n_records)

    def in_every_state(self, values: Floats) -> Floats:
        """Return ``values``, (K or S, 1 or V, c), with a row for each state and record, (SV, c)."""
        by_node = values.reshape(self.n_classes, -1, *values.shape[1:])
        shape = (self.n_classes, self.n_nodes, self._n_records, values.shape[2])
        return np.broadcast_to(by_node, shape).reshape(-1, values.shape[2])

    @cached_property
    def states_to_occasions(self) -> csr_array:
        """The matrix, (F, SV), that averages values by state and record into those by occasion."""
        chance = self._chance.reshape(-1, len(self.record))
        n_states, n_occasions = chance.shape
        columns = self.record[:, None] + self._n_records * np.arange(n_states)
        starts = n_states * np.arange(n_occasions + 1)
        shape = (n_occasions, n_states * self._n_records)
        return csr_array((chance.T.ravel(), columns.ravel(), starts), shape)

    @cached_property
    def occasions_to_rows(self) -> csr_array:
        """The matrix, (G, F), that adds up the values of each row's occasions."""
        n_occasions = len(self._row)
        shape = (len(self._arrays.rows.weight), n_occasions)
        return csr_array((np.ones(n_occasions), (self._row, np.arange(n_occasions))), shape)

    @cached_property
    def states_to_rows(self) -> csr_array:
        """The matrix, (G, SV), that averages over the states and adds up each row's occasions."""
        return self.occasions_to_rows @ self.states_to_occasions

    @cached_property
    def squared_weights(self) -> Floats:
        """For each occasion, the sum of the squared weights of its row's individuals, (F,)."""
        arrays = self._arrays
        by_row = np.bincount(arrays.rows.of_individual, arrays.design.squared_weight)
        return np.asarray(by_row[self._row], float)

    def mean(self, residual: Residual) -> Floats:
        """Return a residual's average on each occasion, (F, a), times its completion's chance."""
        if residual.is_by_occasion:
            return np.einsum("kf,kfa->fa", self._chance.sum(axis=1), residual.values)
        return self.states_to_occasions @ self.in_every_state(residual.values)
