"""The flows between a panel's classes."""

import math

import numpy as np
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.kernels.arrays import Floats
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import read_fit
from pymc_moe.results.transitions.dead_ends import dead_ends, n_known_waves
from pymc_moe.results.transitions.flows import occupancy, population_flows
from pymc_moe.results.transitions.tables import panel_of

# The gap between two classes' bars as a share of everyone, and half a bar's width in waves.
_GAP = 0.03
_HALF_WIDTH = 0.13
# With more waves than this, only some are named, and the bars have no numbers.
_MOST_LABELLED_WAVES = 12
# A smaller share's bar has no room for its number.
_LEAST_LABELLED_SHARE = 0.04


def plot_flows(model: pm.Model, idata: InferenceData, *, ax: Axes | None = None) -> Axes:
    """Plot each class's share at each wave, and bands as wide as the share who make each move.

    A band has its origin's colour, and those who stay are paler. If hardly anyone is seen again
    after being in some class, the plot ends before any wave that rests on moves out of it.
    """
    bound, draws = read_fit(model, idata)
    panel = panel_of(bound)
    flows = population_flows(bound.arrays, draws.thinned(200)).mean(axis=0)
    n_waves = n_known_waves(flows, dead_ends(bound, draws))
    waves = panel.waves.names[:n_waves]
    shares = occupancy(flows)[:, :n_waves]
    flows = flows[:, :, : n_waves - 1]
    # The classes are stacked downwards. Each one's bar at each wave begins here, (K, T).
    tops = (shares + _GAP).cumsum(axis=0) - shares - _GAP

    ax = style.axes(ax, height=4.4, width=min(max(6.5, 1.1 * len(waves)), 9.0))
    _draw_bands(ax, flows, tops)
    for k, name in enumerate(draws.classes):
        bars = ax.bar(
            range(len(waves)),
            shares[k],
            width=2 * _HALF_WIDTH,
            bottom=tops[k],
            color=style.colour(k),
            label=style.class_label(name),
        )
        has_room = (shares[k] > _LEAST_LABELLED_SHARE) & (len(waves) <= _MOST_LABELLED_WAVES)
        texts = [f"{100 * share:.0f}" if has_room[t] else "" for t, share in enumerate(shares[k])]
        ax.bar_label(bars, texts, label_type="center", color="white", fontsize=8)

    step = math.ceil(len(waves) / _MOST_LABELLED_WAVES)
    ax.set_xticks(range(0, len(waves), step), [style.literal(wave, 12) for wave in waves[::step]])
    time = Captions.of(bound).variable(panel.time)
    ax.set(xlabel=style.literal(time), ylabel="% of individuals", yticks=[])
    ax.set_ylim(1 + _GAP * len(shares), -_GAP)
    ax.spines["left"].set_visible(False)
    style.legend(ax)
    return ax


def _draw_bands(ax: Axes, flows: Floats, tops: Floats) -> None:
    """Draw a band for each move, between bars whose upper edges are ``tops``, (K, T).

    ``flows`` are the shares of everyone by origin, destination and interval, (K, K, T − 1).
    """
    # Bands leave a bar in the order of their destinations, and arrive in that of their origins.
    leaving = tops[:, None, :-1] + flows.cumsum(axis=1) - flows
    arriving = tops[None, :, 1:] + flows.cumsum(axis=0) - flows
    along = np.linspace(0, 1, 30)
    for move in np.ndindex(flows.shape):
        origin, destination, wave = move
        x = wave + _HALF_WIDTH + (1 - 2 * _HALF_WIDTH) * along
        # The cubic 3u² − 2u³ rises from 0 to 1, and is level at both ends.
        top = leaving[move] + (arriving[move] - leaving[move]) * along**2 * (3 - 2 * along)
        alpha = 0.2 if origin == destination else 0.5
        ax.fill_between(
            x, top, top + flows[move], color=style.colour(origin), alpha=alpha, linewidth=0
        )
