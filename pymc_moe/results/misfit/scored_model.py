"""A model's arrays as the score tests need them, with the covariates that could act directly."""

from typing import NamedTuple

import numpy as np

from pymc_moe.experts.dependence.covariates import covariate_sides
from pymc_moe.experts.dependence.terms import Side
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture


class ScoredModel(NamedTuple):
    """A model in which the individuals of one row have the same score for any term.

    The gate has a baseline, so that the parameters are identified. Its random intercepts are left
    out: they say who is in a class, and nothing of the responses within it.

    Attributes
    ----------
    arrays
    gate_sides : the covariates' terms whose values are the gate's model columns
    changing_sides : the covariates' terms that are read from each record (a row of responses)
    changing_columns : (V, P), their P model columns at each of the V distinct records
    individuals : which of the model's individuals it holds; None for all
    """

    arrays: Mixture
    gate_sides: list[Side]
    changing_sides: list[Side]
    changing_columns: Floats
    individuals: Ints | None

    @classmethod
    def of(cls, bound: BoundModel, individuals: Ints | None = None) -> "ScoredModel":
        """Take all of a model's ``design.n`` individuals, or some of them."""
        whole = bound.arrays.without_random_terms().with_gate(
            baseline=bound.arrays.gate.baseline or 0
        )
        arrays = whole if individuals is None else whole.one_by_one(individuals)
        changing = bound.changing_covariates
        # With waves, the gate's own columns hold only for the first.
        gate_sides = covariate_sides(bound.matrix) if bound.specification.time is None else []
        if changing is None:
            return cls(arrays, gate_sides, [], np.empty((0, 0)), individuals)

        by_record = changing.columns
        if individuals is not None:
            records, _ = whole.observations.records_of(whole.design.places_of(individuals))
            by_record = by_record[records]
        arrays = arrays.told_apart(by_record)
        columns = np.empty((arrays.observations.n_records, by_record.shape[1]))
        columns[arrays.observations.record] = by_record
        return cls(arrays, gate_sides, changing.sides, columns, individuals)
