"""Families that users write as PyMC distributions, and the experts derived from them."""
