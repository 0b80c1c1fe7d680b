"""y ~ Binomial(trials, logistic(η))."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import expit, gammaln, log_expit, logit

from pymc_moe.data.columns import read_counts
from pymc_moe.data.wording import declare_missing, rows_text
from pymc_moe.experts.regression.likelihood import Likelihood, Options, RowDistribution, Tensors
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import check_whole


class _Trials(NamedTuple):
    """Each row's successes, its trials, and the logarithm of its binomial coefficient."""

    y: Floats
    trials: Floats
    constant: Floats


class Binomial(Likelihood[_Trials]):
    """Successes among each row's trials. Its mean is their expected number."""

    title = "binomial"
    stem = "binomial_"
    link = "logit "
    takes = ("trials",)

    @classmethod
    def check(cls, options: Options) -> None:
        if options.trials is None:
            raise ValueError("For family='binomial', give trials=: a column, or one number.")
        if not isinstance(options.trials, str):
            check_whole(1, trials=options.trials)

    @classmethod
    def details(cls, options: Options) -> str:
        return f"{options.trials} as the number of trials"

    @classmethod
    def read_size(cls, frame: pd.DataFrame, source: str | int | None) -> Floats:
        if isinstance(source, str):
            return read_counts(frame[source])
        return np.full(len(frame), source, dtype=float)

    @classmethod
    def learn(cls, column: pd.Series, size: Floats, has_intercept: bool, options: Options) -> Self:
        return cls(str(column.name))

    def encode(self, column: pd.Series, size: Floats) -> Floats:
        y = read_counts(column)
        is_over = y > size
        if is_over.any():
            raise ValueError(
                f"Column {column.name!r} has more successes than trials in "
                f"{rows_text(int(is_over.sum()))}, such as {y[is_over][0]:g} of "
                f"{size[is_over][0]:g}. {declare_missing(column.name, y[is_over][0])}"
            )
        return y

    def prepare(self, y: Floats, size: Floats) -> _Trials:
        return _Trials(y, size, gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1))

    def linked(self, y: Floats, size: Floats) -> Floats:
        return logit((y + 0.5) / (size + 1))

    def log_density(self, eta: Floats, extras: Floats, data: _Trials) -> Floats:
        return data.y * eta + data.trials * log_expit(-eta) + data.constant

    def gradient(
        self, eta: Floats, extras: Floats, data: _Trials, weight: Floats
    ) -> Sequence[Floats]:
        return (weight * (data.y - data.trials * expit(eta)),)

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        return size * expit(eta)

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.binomial(size.astype(np.int64), expit(eta))

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        return RowDistribution(pm.Binomial, [size.astype("int64"), pm.math.sigmoid(predictor)])
