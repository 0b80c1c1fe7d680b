"""The flows between a panel's classes."""

from itertools import product

import numpy as np
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes
from pymc_moe.results.captions import Captions
from pymc_moe.results.dead_ends import dead_ends, n_known_waves
from pymc_moe.results.draws import read_fit
from pymc_moe.results.prediction.paths import panel_of
from pymc_moe.results.waves import occupancy, population_flows

_GAP, _HALF_WIDTH = 0.03, 0.13


def plot_flows(model: pm.Model, idata: InferenceData, *, ax: Axes | None = None) -> Axes:
    """Plot each class's share at each wave, and bands as wide as the share who make each move.

    A band has its origin's colour, and those who stay are paler. The plot ends at the wave that
    fills a class after which no one is seen.
    """
    bound, draws = read_fit(model, idata)
    panel, arrays = panel_of(bound)
    flows = population_flows(arrays, draws.thinned(200)).mean(axis=0)
    n_waves = n_known_waves(flows, dead_ends(bound, draws))
    waves = panel.waves.names[:n_waves]
    shares = occupancy(flows)[:, :n_waves]
    flows = flows[:, :, : n_waves - 1]
    tops = (shares + _GAP).cumsum(axis=0) - shares - _GAP
    leaving = tops[:, None, :-1] + flows.cumsum(axis=1) - flows
    arriving = tops[None, :, 1:] + flows.cumsum(axis=0) - flows
    ax, along = style.axes(ax, 4.4, min(max(6.5, 1.1 * len(waves)), 9.0)), np.linspace(0, 1, 30)
    for k, j, t in product(*map(range, flows.shape)):
        top = leaving[k, j, t] + (arriving - leaving)[k, j, t] * along**2 * (3 - 2 * along)
        x, look = t + _HALF_WIDTH + (1 - 2 * _HALF_WIDTH) * along, {"color": style.colour(k)}
        ax.fill_between(
            x, top, top + flows[k, j, t], alpha=0.5 - 0.3 * (k == j), linewidth=0, **look
        )
    for k, name in enumerate(draws.classes):
        look = {"color": style.colour(k), "label": style.class_label(name)}
        bars = ax.bar(range(len(waves)), shares[k], 2 * _HALF_WIDTH, tops[k], **look)
        texts = [f"{100 * own:.0f}" * bool(own > 0.04 and len(waves) < 13) for own in shares[k]]
        ax.bar_label(bars, texts, label_type="center", color="white", fontsize=8)
    every = -(-len(waves) // 12)
    ax.set_xticks(range(0, len(waves), every), [style.literal(own, 12) for own in waves[::every]])
    time = Captions.of(bound).variable(str(bound.specification.time))
    ax.set(xlabel=style.literal(time), ylabel="% of individuals", yticks=[])
    ax.set_ylim(1 + _GAP * len(shares), -_GAP)
    ax.spines["left"].set_visible(False)
    style.legend(ax)
    return ax
