"""The base class of a user's own family."""

import re
from abc import abstractmethod
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd
from pymc.distributions.moments import means
from pytensor.tensor import TensorVariable

from pymc_moe.data.columns import numbers
from pymc_moe.data.wording import joined, listed
from pymc_moe.experts.base import ColumnFamily, Experts
from pymc_moe.experts.custom.experts import DerivedExperts
from pymc_moe.experts.custom.graph import FamilyGraph, Tensors
from pymc_moe.experts.custom.priors import read_priors


@dataclass(frozen=True)
class CustomFamily(ColumnFamily):
    """The base class for a family of your own, written as PyMC distributions.

    Write ``priors`` and ``distribution``. Where they are needed, also write ``shared``,
    ``predictors`` and ``mean``. The density, its gradient, the forward draw and the PyMC
    model are derived from those.

    The columns are independent within a class, and each has its own value of every parameter. For
    a class ``Amounts`` with a parameter ``shape``, the posterior gains ``amounts_shape``
    (component, amounts_response). To give a family options, make it a frozen dataclass.

    Parameters
    ----------
    columns : str or list of str
        The responses. They are numbers, and may have gaps.

    Attributes
    ----------
    shared : tuple of str
        The parameters that all classes have alike.

    Examples
    --------
    >>> import pymc as pm
    >>> class Waits(CustomFamily):
    ...     def priors(self, data):
    ...         return {"rate": pm.Gamma.dist(1.0, data[list(self.columns)].mean())}
    ...
    ...     def distribution(self, parameters, data):
    ...         return pm.Exponential.dist(parameters["rate"])
    >>> Waits("minutes").responses()
    ('minutes',)
    """

    shared: ClassVar[Collection[str]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A dataclass gets its ``__init__`` after this, unless it is made anew to have slots.
        if "__init__" in vars(cls) and "__dataclass_fields__" not in vars(cls):
            raise TypeError(
                f"{cls.__name__} has its own __init__, so a saved fit could not hold its options. "
                "Put @dataclass(frozen=True) above the class, and declare each option as a field, "
                "such as 'power: float = 1.0'."
            )

    def __post_init__(self) -> None:
        super().__post_init__()
        title = type(self).__name__
        if not callable(self.predictors) or isinstance(self.predictors(), str):
            raise TypeError(f"{title}.predictors must be a method that returns a list of columns.")
        if isinstance(self.shared, str):
            raise TypeError(f"{title}.shared must be a list of names, such as [{self.shared!r}].")
        if both := [name for name in self.predictors() if name in self.responses()]:
            raise ValueError(f"{title} has {listed(both)} as a response and as a predictor.")

    @abstractmethod
    def priors(self, data: pd.DataFrame) -> Mapping[str, TensorVariable]:
        """Return each parameter's prior, by name, such as ``{"shape": pm.Gamma.dist(2, 0.5)}``.

        ``data`` has the responses, NaN in their gaps, and the predictors. A prior is continuous,
        proper, and independent of the others. Its arguments are single numbers, or one for each
        response. Every class has the same priors.
        """

    @abstractmethod
    def distribution(self, parameters: Tensors, data: Tensors) -> TensorVariable:
        """Return a response's distribution within a class, such as ``pm.Gamma.dist(...)``.

        ``parameters`` and ``data``, the predictors, hold tensors by name. Treat each as a single
        number: they are broadcast over the classes, the rows and the responses. For ``==`` and
        ``if``, write ``pm.math.eq`` and ``pm.math.switch``.
        """

    def mean(self, parameters: Tensors, data: Tensors) -> TensorVariable:
        """Return the mean of :meth:`distribution`. By default it is the one that PyMC knows."""
        distribution = self.distribution(parameters, data)
        try:
            return means.mean(distribution)
        except (NotImplementedError, means.UndefinedMomentException) as error:
            raise ValueError(
                f"PyMC knows no mean of {type(self).__name__}'s distribution, and predictions need "
                "one. Add a method mean(self, parameters, data) that returns it."
            ) from error

    @property
    def _stem(self) -> str:
        """The class's name in lower case, with underscores between its words."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower().strip("_")

    @property
    def namespace(self) -> Hashable:
        return self._stem

    def scales(self) -> tuple[str, ...]:
        return self.responses()

    def unchecked_responses(self) -> tuple[str, ...]:
        return self.responses()

    def in_words(self) -> str:
        given = f" given {joined(self.predictors())}" if self.predictors() else ""
        shared = f", with {joined(list(self.shared))} common to the classes" if self.shared else ""
        return (
            f"distribution of {joined(self.responses())}{given}{shared}, whose form and priors "
            f"are those of the family {type(self).__name__} in the accompanying code"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        title = type(self).__name__
        responses = self.responses()
        predictors = tuple(self.predictors())
        data = pd.DataFrame({name: numbers(frame[name]) for name in (*responses, *predictors)})
        if empty := [name for name in responses if data[name].isna().all()]:
            raise ValueError(f"Nobody answered {listed(empty)}. Leave it out of the responses.")
        priors = read_priors(title, self.priors(data.copy()), self.shared, len(responses))
        graph = FamilyGraph(title, responses, predictors, priors, self.distribution, self.mean)
        graph = graph.with_counts(data[list(predictors)].to_numpy(float))
        return DerivedExperts.learn(n_classes, suffix, self._stem, graph, data)
