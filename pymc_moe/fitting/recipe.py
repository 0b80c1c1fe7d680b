"""How the models of a comparison are fitted."""

import math
from dataclasses import dataclass, replace
from typing import Any

from pymc_moe.evidence.bootstrap import check_bootstrap
from pymc_moe.evidence.estimate import Settings, check_estimable
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import first_step
from pymc_moe.results.misfit.score_tests import check_testable
from pymc_moe.validation import (
    DataWarning,
    check_choice,
    check_positive,
    check_whole,
    treating_warnings,
)

# A brief run has so many draws a chain, and this share of the warm-up.
BRIEF_DRAWS = 250
_BRIEF_TUNE = 0.3


@dataclass(frozen=True)
class Recipe:
    """How every number of classes is fitted.

    Attributes
    ----------
    draws, tune, chains, until_converged, max_seconds, two_step : as in ``sample``
    entropy : the seed from which each model's random stream is derived
    evidence : how the evidence is estimated, or None to leave it out
    refine : whether each model gets the pairs and direct effects that a search finds for it
    only_contenders : whether a model is sampled only as far as that could change the choice
    is_brief : whether this is the recipe of a brief run
    is_rough : whether bridge sampling gets only the least effort
    """

    draws: int
    tune: int
    chains: int
    entropy: int
    evidence: Settings | None
    until_converged: bool = False
    max_seconds: float = 600.0
    refine: bool = False
    two_step: bool = False
    only_contenders: bool = False
    is_brief: bool = False
    is_rough: bool = False

    def __post_init__(self) -> None:
        check_whole(50, draws=self.draws)
        check_whole(0, tune=self.tune)
        check_whole(1, chains=self.chains)
        check_choice((False, True), until_converged=self.until_converged, refine=self.refine)
        check_choice((False, True), two_step=self.two_step)
        check_positive(max_seconds=self.max_seconds)

    @property
    def rough(self) -> "Recipe":
        """The recipe of a whole run whose evidence need not be precise."""
        return replace(self, is_rough=True)

    @property
    def brief(self) -> "Recipe":
        """The recipe of a brief run, with a rough evidence."""
        if self.is_brief:
            return self
        tune = math.ceil(_BRIEF_TUNE * self.tune)
        return replace(
            self.rough, draws=BRIEF_DRAWS, tune=tune, until_converged=False, is_brief=True
        )

    def compared(self, bound: BoundModel) -> BoundModel:
        """Return the model that is scored: with ``two_step`` that of the first step, else this one.

        With ``refine`` it is always this one, as a search for direct effects needs the covariates.
        """
        return first_step(bound) if self.two_step and not self.refine else bound

    def check(self, bound: BoundModel, compares: bool = True, blrt: bool = False) -> None:
        """Raise now what fitting and scoring a model would."""
        if self.refine:
            check_testable(bound)
        if blrt and self.refine:
            raise ValueError(
                "blrt needs nested models, and refine gives each number of classes its own terms. "
                "Name the terms yourself, or leave out one of the two."
            )
        if not compares:
            return
        if self.two_step:
            with treating_warnings("ignore", DataWarning):
                bound = self.compared(bound)
        if blrt:
            check_bootstrap(bound)
        if bound.specification.survey:
            return
        if self.evidence:
            check_estimable(bound, self.evidence)
        elif terms := bound.arrays.gate.random_terms:
            raise ValueError(
                f"evidence=False leaves nothing to compare by: a gate with {terms[0].text} has "
                "no maximised likelihood."
            )

    @property
    def sampling(self) -> dict[str, Any]:
        """The keywords of ``sample`` that say how long the chains run."""
        return {
            "draws": self.draws,
            "tune": self.tune,
            "chains": self.chains,
            "until_converged": self.until_converged,
            "max_seconds": self.max_seconds,
        }
