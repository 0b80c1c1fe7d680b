"""What a report says of the moves: its findings, each with the table behind it, and its methods."""

from collections.abc import Iterator

import numpy as np

from pymc_moe.data.wording import joined
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.priors.base import INTERCEPT_VARIANCE
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.parts.base import Wording
from pymc_moe.results.transitions.tables import Transitions, panel_of


def stays(tables: Transitions) -> Iterator[tuple[str, str]]:
    """Yield a sentence on how many stay and on the likeliest move, with the name of its table.

    Nothing is yielded if no move's probability is known.
    """
    is_by_interval = len(tables.interval_matrices) > 0
    table = tables.interval_matrices if is_by_interval else tables.transition_matrix
    # The index is the origin and the destination, after the wave if there are several matrices.
    probabilities = table["mean"].dropna()
    if probabilities.empty:
        return
    is_stay = np.array([origin == destination for *_, origin, destination in probabilities.index])
    stays = probabilities[is_stay]
    moves = probabilities[~is_stay]

    fewest = f"{stays.min():.0%}"
    most = f"{stays.max():.0%}"
    staying = most if fewest == most else f"{fewest} to {most}"
    *wave, origin, destination = moves.idxmax()
    move = (
        f"the likeliest move is from {display.class_label(origin)} to "
        f"{display.class_label(destination)}, by {moves.max():.0%}"
    )
    if is_by_interval:
        sentence = (
            f"Depending on the class and the interval, {staying} stay from one wave to the next; "
            f"{move}, on the way to wave {wave[0]}."
        )
        yield sentence, "interval matrices"
    else:
        sentence = f"From one wave to the next, {staying} of a class stay in it; {move}."
        yield sentence, "transition matrix"


def predictors(tables: Transitions, captions: Captions) -> Iterator[tuple[str, str]]:
    """Yield a sentence on the covariates that are selected for any move, with its table's name.

    Nothing is yielded if the moves have no covariates.
    """
    is_selected = tables.transitions["selected"].drop("Intercept", level="covariate")
    slopes = is_selected.index[is_selected].get_level_values("covariate")
    variables = list(dict.fromkeys(captions.move_term(slope).variable for slope in slopes))
    if variables:
        yield f"Moves are predicted by {joined(variables)}.", "transitions"
    elif len(is_selected):
        yield "No covariate clearly predicts moves.", "transitions"


def methods(bound: BoundModel, wording: Wording) -> Iterator[str]:
    """Describe the moves between classes, and what became of missed waves."""
    spec = bound.specification
    panel = panel_of(bound)
    fixed_terms = "an intercept, and terms in time," if panel.n_fixed > 1 else "an intercept"
    yield (
        f"It was a latent transition model of {bound.n_records:,} rows at "
        f"{panel.n_waves} waves. The gate gave each individual's first class, and the "
        "later ones followed a first-order Markov chain, with the same experts at every wave. The "
        f"log odds of each move against staying had {fixed_terms} with a normal prior of variance "
        f"{INTERCEPT_VARIANCE:g}."
    )
    if sentence := panel.intervals_in_words():
        yield sentence

    shrunk_slopes = panel.matrix.names[panel.n_fixed :]
    columns = [column for slope in shrunk_slopes for column in panel.matrix.columns_behind(slope)]
    if columns:
        covariates = joined([wording.captions.variable(name) for name in dict.fromkeys(columns)])
        yield f"Their slopes on {covariates}, at the wave of arrival, had {spec.prior.in_words()}."
        yield wording.rule.replace("Selected:", "A covariate counts as selected for a move if")

    missed = "A missed wave counted as one with no answers, assumed missing at random"
    if spec.imputable:
        missed += ", and had the latest covariates seen"
    yield f"{missed}."
