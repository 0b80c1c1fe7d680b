"""What the sampler needs of a prior on coefficients."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_moe.kernels.arrays import Floats, Ints

# Intercepts are not shrunk.
INTERCEPT_VARIANCE = 10.0
# These bounds only keep arithmetic finite: no data can tell a coefficient of 1e-150 from a smaller
# one, or a log odds of 1e50 from a larger one.
SMALLEST = 1e-300
LARGEST = 1e100


def bounded(scale: Floats) -> Floats:
    """Keep a variance or scale within [SMALLEST, LARGEST]."""
    return np.minimum(np.maximum(scale, SMALLEST), LARGEST)


def bounded_root(scale: Floats) -> Floats:
    """Bound a standard deviation, so that its square lies within [SMALLEST, LARGEST]."""
    return np.minimum(np.maximum(scale, SMALLEST**0.5), LARGEST**0.5)


def bounded_exp(log_scale: Floats) -> Floats:
    """Exponentiate into [SMALLEST, LARGEST]."""
    # exp overflows a little above 700.
    return bounded(np.exp(np.minimum(log_scale, 700.0)))


def log_square(beta: Floats) -> Floats:
    """Return log β² without underflow."""
    return 2.0 * np.log(np.maximum(np.abs(beta), SMALLEST))


def log_normal(beta: Floats, variance: Floats | float) -> Floats:
    """Return log N(β | 0, variance)."""
    return -0.5 * (beta**2 / variance + np.log(2.0 * np.pi * variance))


class Scales(NamedTuple):
    """A prior's own variables, for R classes of C coefficients.

    Attributes
    ----------
    local : (R, C, L), each coefficient's or term's variables, in the order of ``Prior.local_names``
    hyper : (R, H), each class's variables, all positive, in the order of ``Prior.hyper_names``
    """

    local: Floats
    hyper: Floats


class Prior(ABC):
    """A scale mixture of normals, β | v ~ N(0, v).

    Each of R classes has H hyper variables, such as a global scale. Each of its C coefficients has
    L local variables, which alone fix v. The classes are independent and identically distributed,
    and so are a class's coefficients given its hyper variables.
    """

    # Its name and its source, as a paper would give them.
    title: ClassVar[tuple[str, ...]] = ("user-defined",)
    # Whether the columns of a formula's term share their local variables.
    by_term: ClassVar[bool] = False

    def in_words(self) -> str:
        """Return its name, settings and source, for a report."""
        kind, *details = self.title
        settings = [
            f"{name.replace('_', ' ')} = {value}"
            for name, value in vars(self).items()
            if not name.startswith("_") and value is not False
        ]
        details = [text for text in [", ".join(settings), *details] if text]
        if not details:
            return f"a {kind} prior"
        return f"a {kind} prior ({'; '.join(details)})"

    @property
    def local_names(self) -> tuple[str, ...]:
        """Names of the PyMC variables with one value for each coefficient."""
        return ()

    @property
    def hyper_names(self) -> tuple[str, ...]:
        """Names of the PyMC variables with one value for each class."""
        return ()

    @abstractmethod
    def add_variables(self, prefix: str, dims: tuple[str, str]) -> TensorVariable:
        """Add the local and hyper variables to the current PyMC model, and return v.

        Their names begin with ``prefix``. ``dims`` are those of the classes and the coefficients.
        """

    @abstractmethod
    def start(self) -> tuple[list[float], list[float]]:
        """Return local and hyper values under which a coefficient is free to move."""

    @abstractmethod
    def variance_of(self, local: Floats) -> Floats:
        """Return v, (...), from local variables, (..., L)."""

    @abstractmethod
    def draw_local(self, hyper: Floats, n: int, rng: np.random.Generator) -> Floats:
        """Draw n sets of local variables for each class from the prior, (R, n, L)."""

    @abstractmethod
    def update(self, beta: Floats, scales: Scales, rng: np.random.Generator) -> Scales:
        """Update the scales given ``beta``, (R, C), leaving their conditional invariant."""

    def update_terms(
        self, beta: Floats, sizes: Ints, scales: Scales, rng: np.random.Generator
    ) -> Scales:
        """Update the scales given ``beta``, (R, C), where a term's coefficients share them.

        Term t has the next ``sizes[t]`` coefficients. By default this is :meth:`update`.
        """
        return self.update(beta, scales, rng)

    def log_hyperprior(self, hyper: Floats) -> Floats:
        """Return the prior log density of log ``hyper``, (...), from (..., H)."""
        return np.zeros(hyper.shape[:-1])

    def log_marginal(self, beta: Floats, hyper: Floats) -> Floats | None:
        """Return log p(β | hyper), (R, C), if it has a closed form. The paper's bridge needs it."""
        return None

    def included(self, local: Floats) -> Floats | None:
        """Return whether each coefficient is in the model, if the prior has such a notion."""
        return None


def check_prior(prior: object) -> None:
    """Raise unless a ``prior`` argument is a :class:`Prior`."""
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a prior such as NormalGamma(), not {prior!r}.")
