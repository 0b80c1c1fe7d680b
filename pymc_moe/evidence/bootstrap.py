"""The bootstrap likelihood ratio test of one class more (McLachlan 1987)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_moe.evidence.maximum import Maximum, maximise, usual_starts
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.prediction.responses import replicates

# The test ends once so many replicates have reached the data's ratio (Besag and Clifford 1991).
ENOUGH = 10
# A quick search seldom falls short of the maximum by more than this.
_QUICK_STARTS, _SHORTFALL = 2, 8.0


def check_bootstrap(bound: BoundModel) -> None:
    """Raise if the test is not valid for this model."""
    bound.refuse_survey(
        "blrt", "Its samples would be simple random ones. The held-out clusters compare the models."
    )
    if bound.specification.labels is not None:
        raise ValueError("blrt cannot simulate which classes are known. Leave out blrt or labels.")
    if groups := bound.specification.groups:
        raise ValueError(
            f"blrt needs the maximised likelihood, which a gate with (1 | {groups[0]}) lacks."
        )


@dataclass(frozen=True, eq=False)
class RatioTest:
    """Two models of the same data, their maxima, and what seeds the replicates."""

    fewer: Mixture
    more: Mixture
    null: Maximum
    rival: Maximum
    entropy: int

    @property
    def gain(self) -> float:
        """The log of the data's likelihood ratio."""
        return self.rival.value - self.null.value

    def _reaches(self, replicate: int) -> bool:
        """Simulate the smaller model, with the data's covariates and gaps, and fit both."""
        rng = np.random.default_rng([self.entropy, self.more.n_classes, replicate])
        made, records = next(replicates(self.fewer, self.null.x[None], rng)), []
        for own, real in zip(made, self.fewer.observations.records, strict=True):
            answers = real[:, : own.shape[1]]
            answers[:] = np.where(np.isnan(answers), np.nan, own)
            records.append(real)
        fewer, more = (own.subset(slice(None), records) for own in (self.fewer, self.more))
        null = maximise(fewer, [self.null.x], 0, rng)
        rival = maximise(more, [self.rival.x], _QUICK_STARTS, rng)
        # Where it could matter, a replicate is searched as hard as the data were.
        if 0 < self.gain - (rival.value - null.value) < _SHORTFALL:
            rival = maximise(more, [rival.x], usual_starts(more), rng)
        if rival.value - null.value >= self.gain:
            null = maximise(fewer, [null.x], usual_starts(fewer) // 4, rng)
        # Where the larger model has no maximum but spurious ones, it gains nothing.
        return bool(np.fmax(rival.value - null.value, 0.0) >= self.gain - 1e-3)

    def run(self, numbers: Sequence[int]) -> list[bool]:
        """Return whether each of these replicates reaches the data's ratio."""
        with one_blas_thread():
            return list(map(self._reaches, numbers))


def p_value(reached: Sequence[bool]) -> float:
    """Return it from the replicates in order: all that were wanted, or enough of them.

    >>> p_value([False] * 99), p_value([True, False] * 20)
    (0.01, 0.5263157894736842)
    """
    places = np.flatnonzero(reached)
    if len(places) >= ENOUGH:
        return ENOUGH / float(places[ENOUGH - 1] + 1)
    return (len(places) + 1) / (len(reached) + 1)
