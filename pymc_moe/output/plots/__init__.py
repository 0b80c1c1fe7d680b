"""Plots. Each draws on one matplotlib axes, and returns it."""
