import matplotlib.pyplot as plt
import pytest

from pymc_moe.sampling import search


@pytest.fixture
def short_search(monkeypatch):
    """For users' models with classes that are easy to find: uncompiled graphs are slow."""
    monkeypatch.setattr(search, "_ROUNDS", ((3, 4), (1, 4)))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
