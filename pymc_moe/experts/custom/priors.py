"""The priors of a user's family: checked, and each mapped to the whole real line."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_moe.data.wording import listed
from pymc_moe.experts.parameters import TRANSFORMS
from pymc_moe.kernels.arrays import Floats

# The experts give these names to their other variables and dimensions.
_RESERVED = ("observed", "predictors", "response")
# The draws from which an unbounded prior's spread is measured.
_N_DRAWS = 200


@dataclass(frozen=True, eq=False)
class ParameterPrior:
    """One parameter of a family of J responses.

    Its value is ``origin + span * g(x)``, where x is the number that PyMC samples and g undoes the
    ``transform``. So a bound other than 0 or 1 is only a shift and a stretch.

    Attributes
    ----------
    distribution : the user's, of one value for each response, (J,)
    is_shared : whether all classes have the same value
    transform : a key of ``TRANSFORMS``
    origin, span : (J,)
    typical, spread : a central value of x under the prior, and about how far x strays, (J,)
    """

    name: str
    distribution: TensorVariable
    is_shared: bool
    transform: str | None
    origin: Floats
    span: Floats
    typical: Floats
    spread: Floats

    def constrained(self, x: Floats) -> Floats:
        """Return the parameter's values, (..., J), from those of x."""
        constrain, _ = TRANSFORMS[self.transform]
        return self.origin + self.span * constrain(x)

    def unconstrained(self, values: Floats) -> Floats:
        """Return x, (..., J), from the parameter's values."""
        _, unconstrain = TRANSFORMS[self.transform]
        return unconstrain((values - self.origin) / self.span)

    def value_graph(self, x: TensorVariable) -> TensorVariable:
        """Return the parameter's values as a tensor, (..., J), from that of x."""
        if self.transform is None:
            return x
        return self.origin + self.span * (pt.exp(x) if self.transform == "log" else pt.sigmoid(x))

    def log_density_graph(self, x: TensorVariable) -> TensorVariable:
        """Return the prior log density of x, (..., J), which includes the transform's Jacobian."""
        log_density = broadcast_logp(self.distribution, self.value_graph(x))
        log_density += np.log(np.abs(self.span))
        if self.transform == "log":
            return log_density + x
        if self.transform == "logit":
            return log_density - pt.softplus(x) - pt.softplus(-x)
        return log_density


def broadcast_logp(distribution: TensorVariable, value: TensorVariable) -> TensorVariable:
    """Return the log density of each entry of ``value``, to whose shape the distribution expands.

    Some of PyMC's densities, such as the Weibull's, take the two shapes to be the same. Without a
    size, PyMC 5 also leaves a random variable in those of truncated distributions and mixtures.
    """
    resized = change_dist_size(distribution, tuple(value.shape))
    return pm.logp(resized, value.astype(distribution.dtype))


def is_distribution(value: object) -> bool:
    """Return whether a value is what ``dist`` of one of PyMC's distributions returns."""
    if not isinstance(value, TensorVariable) or value.owner is None:
        return False
    return isinstance(value.owner.op, RandomVariable | SymbolicRandomVariable)


def _evaluated(tensor: TensorVariable, seed: int = 0) -> Floats:
    """Return a tensor's value, without the wait for a compiler."""
    return np.asarray(pm.draw(tensor, random_seed=seed, mode="FAST_COMPILE"), dtype=float)


def _one_for_each_response(subject: str, prior: TensorVariable, n_responses: int) -> TensorVariable:
    """Return a prior with shape (J,). Raise unless it is a density of single numbers."""
    if not is_distribution(prior):
        raise TypeError(
            f"{subject} must be a PyMC distribution, such as pm.Normal.dist(0, 1), not {prior!r}."
        )
    kind = type(prior.owner.op).__name__
    if not prior.dtype.startswith("float") or "Censored" in kind or "Hurdle" in kind:
        raise ValueError(
            f"{subject} is discrete, or gives some value a probability of its own. The sampler and "
            "the evidence need a continuous prior."
        )
    try:
        shape = _evaluated(prior).shape
    except NotImplementedError as error:
        raise ValueError(
            f"{subject} cannot be drawn from, so it may be improper. A class can be empty, and its "
            "parameters then have only their prior: give a proper one."
        ) from error
    if prior.owner.op.ndim_supp or shape not in ((), (1,), (n_responses,)):
        raise ValueError(
            f"{subject} has shape {shape}. It must be of a single number, or of an independent one "
            f"for each of the {n_responses} responses. The package adds the classes."
        )
    return change_dist_size(prior, (n_responses,))


def _bounds(subject: str, prior: TensorVariable) -> tuple[Floats, Floats]:
    """Return the ends of the range within which PyMC's transform keeps a prior, each (J,)."""
    transform = _default_transform(prior.owner.op, prior)
    if transform is None:
        ends = [-np.inf, np.inf]
    elif isinstance(transform, LogTransform):
        ends = [0.0, np.inf]
    elif isinstance(transform, LogOddsTransform):
        ends = [0.0, 1.0]
    elif isinstance(transform, IntervalTransform):
        ends = transform.get_a_and_b(prior.owner.inputs)[:2]
    else:
        raise ValueError(
            f"{subject} has the transform {transform.name!r}. A parameter must range over an "
            "interval, a half line or all numbers. For an angle, use pm.Uniform over one turn, "
            "with its ends in a direction that no class has."
        )
    lower, upper = (_evaluated(pt.full_like(support_point(prior), end)) for end in ends)
    return lower, upper


def _read_prior(
    subject: str, name: str, prior: TensorVariable, is_shared: bool, n_responses: int
) -> ParameterPrior:
    """Check one prior, and find its transform. ``subject`` is what an error message calls it."""
    prior = _one_for_each_response(subject, prior, n_responses)
    typical = _evaluated(support_point(prior))
    log_density = pm.logp(prior, typical)
    # A random argument shows as a density that changes with the seed.
    if not np.array_equal(_evaluated(log_density, 0), _evaluated(log_density, 1), equal_nan=True):
        raise ValueError(
            f"{subject} has a random argument. Give that a prior under a name of its own, and "
            "combine the two in distribution."
        )
    if not np.isfinite(typical).all():
        raise ValueError(f"{subject} has arguments that are not finite, or not allowed.")

    lower, upper = _bounds(subject, prior)
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    if len(set(has_lower)) > 1 or len(set(has_upper)) > 1:
        raise ValueError(
            f"{subject} has a bound for some responses only. Give each its own family."
        )
    ones = np.ones(n_responses)
    transform: str | None
    if has_lower[0] and has_upper[0]:
        transform = "logit"
        origin = lower
        span = upper - lower
    elif has_lower[0]:
        transform = "log"
        origin = lower
        span = ones
    elif has_upper[0]:
        transform = "log"
        origin = upper
        span = -ones
    else:
        transform = None
        origin = np.zeros(n_responses)
        span = ones

    # A logarithm or a logit has no unit, but an unbounded parameter is in the data's.
    spread = ones
    if transform is None:
        draws = _evaluated(change_dist_size(prior, (_N_DRAWS,), expand=True))
        spread = np.median(np.abs(draws - typical), axis=0)
    _, unconstrain = TRANSFORMS[transform]
    x = unconstrain((typical - origin) / span)
    return ParameterPrior(name, prior, is_shared, transform, origin, span, x, spread)


def read_priors(
    title: str, priors: Mapping[str, TensorVariable], shared: Collection[str], n_responses: int
) -> tuple[ParameterPrior, ...]:
    """Check what the family called ``title`` returned as its ``priors``, and describe each."""
    if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
        raise TypeError(f"{title}.priors must return a dict of distributions by name.")
    if reserved := [name for name in priors if name in _RESERVED]:
        raise ValueError(f"{title} cannot have a parameter called {reserved[0]!r}. Rename it.")
    if unknown := [name for name in shared if name not in priors]:
        raise ValueError(f"{title}.shared names {listed(unknown)}, which has no prior.")
    if all(name in shared for name in priors):
        raise ValueError(f"{title} has no parameter in which the classes can differ.")
    return tuple(
        _read_prior(f"{title}'s prior for {name!r}", name, prior, name in shared, n_responses)
        for name, prior in priors.items()
    )
