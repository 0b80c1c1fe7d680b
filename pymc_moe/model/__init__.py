"""A specification, bound to its data, then as arrays for the sampler and as a PyMC graph."""
