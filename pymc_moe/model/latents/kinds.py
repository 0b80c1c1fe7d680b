"""The kinds of latent, and which one a model gets. A new kind is listed here."""

from pymc_moe.model.gate.logit import Logit
from pymc_moe.model.latents import markov
from pymc_moe.model.latents.base import Latent
from pymc_moe.model.latents.markov import MarkovChain
from pymc_moe.model.latents.single import SingleClass
from pymc_moe.model.panel import Panel
from pymc_moe.model.specification import Specification

# One for each latent whose variables ``relabel`` must recognise in a posterior.
LABELLINGS = (markov.LABELLING,)


def choose_latent(spec: Specification, gate: Logit, panel: Panel | None) -> Latent:
    """Return what lies between the gate's class and the records."""
    if panel is None:
        return SingleClass(has_units=spec.unit is not None)
    return MarkovChain(
        gate.n_classes,
        n_waves=panel.n_waves,
        first_place=gate.index.size,
        columns=tuple(panel.matrix.names),
        scaling=panel.matrix.scaling,
        shrunk=panel.shrunk,
    )
