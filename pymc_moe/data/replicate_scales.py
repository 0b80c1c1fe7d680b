"""What each replicate counts for: the c_r in Var(T) = Σ_r c_r (T_r − T)².

T is a total in the full sample, and T_r the same under the weights of replicate r.

The method sets the c_r, since calibration and finite population corrections leave weights from
which they cannot be read. The weights serve to refuse a method that cannot have made them.
Throughout, ``factors``, (N, R), are each replicate's weights over the full sample's.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats

if TYPE_CHECKING:
    from pymc_moe.data.survey import Survey

METHODS = {
    "brr": "balanced half-samples",
    "fay": "Fay's method",
    "jk1": "the unstratified jackknife (JK1)",
    "jk2": "the paired jackknife (JK2)",
    "jkn": "the stratified jackknife (JKn)",
    "jackknife": "the jackknife",
    "sdr": "successive differences",
    "bootstrap": "the bootstrap",
    "other": "a method with its own scale",
}
# Under every method, a typical row's Σ c (factor − 1)² is 1, or a little more after calibration.
# These bounds keep out the method that each is most easily mistaken for. A finite population
# correction lowers the sum: it is within JK2's weights, and may be within a scale that is given.
_SPREADS = {
    "brr": (0.7, 1.9),
    "fay": (0.7, 1.5),
    "jk1": (0.7, 1.35),
    "jk2": (0.2, 1.9),
    "jkn": (0.7, 1.35),
    "sdr": (0.5, 1.8),
    "bootstrap": (0.7, 1.9),
}
_SPREAD_WITH_SCALE = (0.5, 1.9)
# The part of the weight that may lie in rows which no replicate moves, as in certainty strata.
_MOST_UNMOVED = 0.1
# Files round their weights, so factors are equal to within this.
_ROUNDING = 0.002
_KINDS = (
    "method='jk1' if each replicate drops one cluster of the whole sample; method='jk2' if there "
    "is one for each pair; or method='jkn' if each drops one of its stratum's n clusters, with "
    "(n − 1) / n for each replicate as scale="
)


def _are_varied(factors: Floats) -> Flags:
    """Flag the replicates that are no copies of the weight, with which some files are padded."""
    return np.abs(factors - 1.0).max(axis=0) > _ROUNDING


def _squares(factors: Floats, scales: Floats | None = None) -> Floats:
    """Return each row's Σ c (factor − 1)², (N,), where c is by default 1."""
    squares = np.square(factors - 1.0)
    return squares.sum(axis=1) if scales is None else squares @ scales


def _are_moved(factors: Floats) -> Flags:
    """Flag the rows that some replicate moves by more than calibration would."""
    squares = _squares(factors)
    return squares > 0.1 * np.quantile(squares, 0.95)


def _spread(factors: Floats, scales: Floats) -> float:
    """Return the variance of a typical row's weight, as a multiple of its square."""
    return float(np.median(_squares(factors, scales)[_are_moved(factors)]))


def _drops_every_row(factors: Floats) -> bool:
    """Return whether nearly every row is left out of just one replicate, as in JK1 and JKn."""
    n_drops = (factors < 0.1).sum(axis=1)
    return bool(np.mean(n_drops[_are_moved(factors)] == 1) > 0.95)


def _shown_by_strata(factors: Floats) -> Floats | None:
    """Return the scales (n − 1) / n, (R,), if the weights are exactly those of JK1 or JKn.

    Each replicate then drops one of a stratum's n clusters, multiplies the others by n / (n − 1),
    and leaves all else alone. Weights that were adjusted any further give None.
    """
    is_dropped = factors < _ROUNDING
    is_raised = factors > 1.0 + _ROUNDING / 10
    # Each replicate's mean factor among the rows that it raises, which should be n / (n − 1).
    raised = np.where(is_raised, factors, 0.0).sum(axis=0) / np.maximum(is_raised.sum(axis=0), 1)
    raised = np.maximum(raised, 1.0)
    textbook = np.where(is_dropped, 0.0, np.where(is_raised, raised, 1.0))
    if not _drops_every_row(factors) or np.abs(factors - textbook).max() > _ROUNDING:
        return None
    squares = _squares(factors, 1.0 / raised)[_are_moved(factors)]
    return 1.0 / raised if np.allclose(squares, 1.0, atol=10 * _ROUNDING) else None


def _only_kind(factors: Floats) -> str:
    """Return the one kind of jackknife that can have made the weights, or raise."""
    if _shown_by_strata(factors) is not None:
        # JK1 is the case of one stratum.
        return "jkn"
    # Pairs that are moved by less may have a correction within them, or need a larger scale.
    is_paired = 0.9 < _spread(factors, np.ones(factors.shape[1])) < 1.35
    if is_paired and not _drops_every_row(factors):
        return "jk2"
    raise ValueError(
        "These replicates do not show which kind of jackknife made them, and the kinds give "
        f"different variances. From the survey's documentation, give {_KINDS}."
    )


def _jackknife_scales(factors: Floats, kind: str) -> Floats:
    """Return the scales of JK1, JK2 or JKn. Raise if the rows are dropped as in another kind."""
    n_replicates = factors.shape[1]
    drops_every_row = _drops_every_row(factors)
    should_drop_every_row = kind != "jk2"
    if drops_every_row != should_drop_every_row:
        which_rows = "Every row is" if drops_every_row else "Not every row is"
        raise ValueError(
            f"{which_rows} left out of one replicate, which contradicts method={kind!r}. Check "
            f"that replicates= has them all. From the survey's documentation, give {_KINDS}."
        )
    if kind == "jk2":
        return np.ones(n_replicates)
    shown = _shown_by_strata(factors)
    if kind == "jkn":
        if shown is None:
            raise ValueError(
                "method='jkn' needs (n − 1) / n for each replicate, where its stratum has n "
                "clusters, and these weights do not show the strata. From the survey's "
                "documentation, give scale= one number for each replicate, or one for all."
            )
        return shown
    is_varied = _are_varied(factors)
    scale = 1.0 - 1.0 / is_varied.sum()
    if shown is not None and not np.allclose(shown[is_varied], scale, atol=5 * _ROUNDING):
        raise ValueError(
            "Each replicate changes only its own stratum, which contradicts method='jk1'. Give "
            "method='jkn'."
        )
    return np.full(n_replicates, scale)


def _usual_scales(factors: Floats, method: str, fay: float | None) -> Floats:
    """Return the c_r, (R,), that a method has when the user gives no scale."""
    n_replicates = factors.shape[1]
    if method in ("jk1", "jk2", "jkn"):
        return _jackknife_scales(factors, method)
    if method == "sdr":
        return np.full(n_replicates, 4 / n_replicates)
    if method == "bootstrap":
        return np.full(n_replicates, 1 / (n_replicates - 1))
    return np.full(n_replicates, 1 / n_replicates / (1 - (fay or 0.0)) ** 2)


def _refuse_unmoved_rows(factors: Floats, weight: Floats) -> None:
    unmoved = np.average(~_are_moved(factors), weights=weight)
    if unmoved > _MOST_UNMOVED:
        raise ValueError(
            f"Rows with {unmoved:.0%} of the weight vary in none of the {factors.shape[1]:,} "
            "replicates, so they would add nothing to any variance. Check that replicates= has "
            "them all. If those rows were sampled with certainty, give method='other' with scale=."
        )


def _refuse_spread(factors: Floats, scales: Floats, method: str, survey: "Survey") -> None:
    """Raise if the replicates vary much more or less than these scales imply."""
    low, high = _SPREADS[method] if survey.scale is None else _SPREAD_WITH_SCALE
    spread = _spread(factors, scales)
    if low < spread < high:
        return
    if survey.scale is not None:
        named = "scale="
        advice = "If scale= is right all the same, give method='other'."
    else:
        named = f"method={survey.method!r}"
        advice = "If it gives another factor for the variance, give that as scale=."
    if survey.fay is not None and survey.scale is None:
        named = f"fay={survey.fay:g}"
    if method in ("brr", "fay"):
        implied = 1 - np.sqrt(_spread(factors, np.full(len(scales), 1 / len(scales))))
        if -0.05 < implied < 0.95:
            advice = f"They look like Fay's with a coefficient of {abs(implied):.1f}. {advice}"
    raise ValueError(
        f"The replicates vary {spread:.2g} times as much as {named} implies, so every variance "
        f"would be off by that factor. Check the survey's documentation. {advice}"
    )


def replicate_scales(factors: Floats, weight: Floats, survey: "Survey") -> Floats:
    """Return the c_r, (R,). Raise if the weights contradict the method, unless that is "other"."""
    method = str(survey.method)
    if method != "other":
        _refuse_unmoved_rows(factors, weight)
    if survey.scale is not None:
        scales = np.full(factors.shape[1], survey.scale, dtype=float)
    else:
        if method == "jackknife":
            method = _only_kind(factors)
        scales = _usual_scales(factors, method, survey.fay)
    if method != "other":
        _refuse_spread(factors, scales, method, survey)
    return scales
