"""The latents whose variables ``relabel`` must recognise in a posterior.

A model's latent is not chosen here, but by ``_latent`` in ``model/bound_model.py``.
"""

from pymc_moe.model.latents import markov

LABELLINGS = (markov.LABELLING,)
