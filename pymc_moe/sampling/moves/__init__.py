"""Markov transitions on a State. The steps for PyMC and ``sample`` both run these."""
