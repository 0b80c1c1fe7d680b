"""The bootstrap likelihood ratio test of one class more (McLachlan 1987)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_moe.evidence.maximum import maximise, usual_starts
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import Peak
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.starts import Classes, have_same_patterns, neighbour_starts
from pymc_moe.results.prediction.responses import replicates

# The test ends once so many replicates have reached the data's ratio (Besag and Clifford 1991).
ENOUGH = 10
# The random starts of a quick search for a replicate's maximum.
_QUICK_STARTS = 2
# Such a search seldom falls short of the maximum by more than this many log units.
_SHORTFALL = 8.0


def check_bootstrap(bound: BoundModel) -> None:
    """Raise if the test is not valid for this model."""
    bound.refuse_survey(
        "blrt", "Its samples would be simple random ones. The held-out clusters compare the models."
    )
    if bound.specification.labels is not None:
        raise ValueError("blrt cannot simulate which classes are known. Leave out blrt or labels.")
    if terms := bound.arrays.gate.random_terms:
        raise ValueError(
            f"blrt needs the maximised likelihood, which a gate with {terms[0].text} lacks."
        )


@dataclass(frozen=True, eq=False)
class RatioTest:
    """The test of one model against another of the same data.

    A *replicate* is a data set simulated from the smaller model. It *reaches* the data's likelihood
    ratio if its own ratio is at least as large.

    Attributes
    ----------
    fewer, more : the models with fewer and with more classes
    null, rival : their maxima
    entropy : seeds the replicates, each of which has a random stream of its own
    """

    fewer: Mixture
    more: Mixture
    null: Peak
    rival: Peak
    entropy: int

    @property
    def gain(self) -> float:
        """The log of the data's likelihood ratio."""
        return self.rival.value - self.null.value

    def _simulate(self, rng: np.random.Generator) -> list[Floats]:
        """Return each family's records, with responses drawn from the smaller model's maximum.

        The covariates and the gaps are the data's.
        """
        simulated = next(replicates(self.fewer, self.null.x[None], rng))
        records = []
        for drawn, record in zip(simulated, self.fewer.observations.records, strict=True):
            responses = record[:, : drawn.shape[1]]
            responses[:] = np.where(np.isnan(responses), np.nan, drawn)
            records.append(record)
        return records

    def _reaches(self, replicate: int) -> bool:
        """Fit both models to one replicate, and return whether it reaches the data's ratio."""
        rng = np.random.default_rng([self.entropy, self.more.n_classes, replicate])
        records = self._simulate(rng)
        fewer = self.fewer.subset(slice(None), records)
        more = self.more.subset(slice(None), records)
        null = maximise(fewer, [self.null.x], 0, rng)
        rival = maximise(more, [self.rival.x], _QUICK_STARTS, rng)
        # Where it could matter, a replicate is searched as hard as the data were.
        if 0 < self.gain - (rival.value - null.value) < _SHORTFALL:
            known = [rival.x]
            if have_same_patterns(fewer, more):
                known += neighbour_starts(more, Classes.at(fewer, null.x), rng)
            rival = maximise(more, known, usual_starts(more), rng)
        if rival.value - null.value >= self.gain:
            # The ratio may be high only because the smaller model missed its maximum.
            null = maximise(fewer, [null.x], usual_starts(fewer) // 4, rng)
        # Where the larger model has no maximum but spurious ones, it gains nothing.
        return bool(np.fmax(rival.value - null.value, 0.0) >= self.gain - 1e-3)

    def run(self, numbers: Sequence[int]) -> list[bool]:
        """Return whether each of these replicates reaches the data's ratio."""
        with one_blas_thread():
            return [self._reaches(number) for number in numbers]


def p_value(reached: Sequence[bool]) -> float:
    """Return the p-value, from whether each replicate in turn reached the data's ratio.

    If the ``ENOUGH``-th to do so was the n-th replicate, it is ENOUGH / n. If only r of all N did,
    it is (r + 1) / (N + 1).

    >>> p_value([False] * 99), p_value([True, False] * 20)
    (0.01, 0.5263157894736842)
    """
    places = np.flatnonzero(reached)
    if len(places) >= ENOUGH:
        return ENOUGH / float(places[ENOUGH - 1] + 1)
    return (len(places) + 1) / (len(reached) + 1)
