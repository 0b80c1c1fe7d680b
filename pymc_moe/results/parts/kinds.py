"""The results that belong to each kind of latent and of term. A new kind is listed here."""

import pandas as pd

from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.gate.groups import GroupIntercepts
from pymc_moe.model.gate.term import Term
from pymc_moe.model.latents.base import Latent
from pymc_moe.model.latents.markov import MarkovChain
from pymc_moe.model.latents.single import SingleClass
from pymc_moe.own_models.offset_term import UserOffset
from pymc_moe.results.draws import Draws
from pymc_moe.results.parts.base import LatentResults, PartResults, TermResults
from pymc_moe.results.parts.groups import GroupResults
from pymc_moe.results.parts.offset import OffsetResults
from pymc_moe.results.parts.single import SingleClassResults
from pymc_moe.results.transitions.part import TransitionResults

_OF_LATENTS: dict[type[Latent], type[LatentResults]] = {
    SingleClass: SingleClassResults,
    MarkovChain: TransitionResults,
}
_OF_TERMS: dict[type[Term], type[TermResults]] = {
    GroupIntercepts: GroupResults,
    UserOffset: OffsetResults,
}
# In the order in which a summary shows their tables.
KINDS: tuple[type[PartResults], ...] = (*_OF_LATENTS.values(), *_OF_TERMS.values())


def latent_results(bound: BoundModel) -> LatentResults:
    """Return the results of a model's latent."""
    return _OF_LATENTS[type(bound.arrays.latent)](bound)


def term_results(bound: BoundModel) -> list[TermResults]:
    """Return the results of each term of a model's gate."""
    return [_OF_TERMS[type(term)](bound) for term in bound.arrays.gate.terms]


def part_results(bound: BoundModel) -> list[PartResults]:
    """Return the results of a model's latent, and then those of its terms."""
    return [latent_results(bound), *term_results(bound)]


def part_tables(bound: BoundModel, draws: Draws, level: float) -> dict[str, pd.DataFrame]:
    """Return every kind's tables for a summary. Those of the kinds that a model lacks are empty."""
    tables: dict[str, pd.DataFrame] = {}
    for kind in KINDS:
        tables.update(kind.empty_tables(draws, level))
    for part in part_results(bound):
        tables.update(part.tables(draws, level))
    return tables
