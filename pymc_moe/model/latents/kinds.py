"""The latents whose variables ``relabel`` must recognise in a posterior."""

from pymc_moe.model.latents import markov

LABELLINGS = (markov.LABELLING,)
