"""What a model lacks, and whether that would change its answers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import joined
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws, read_fit
from pymc_moe.results.misfit.hidden import hidden_term
from pymc_moe.results.misfit.score_tests import JointTests, ScoreTests, Test
from pymc_moe.results.misfit.spread import trait_advice
from pymc_moe.results.misfit.terms import Term
from pymc_moe.results.misfit.unchecked import unchecked_note
from pymc_moe.results.search_record import REFINEMENT
from pymc_moe.results.terms import contrasts
from pymc_moe.validation import FitWarning, warn

# How the warning about missing terms begins.
LACKS = "The classes do not explain everything"
# So many terms are in a report's table, and so many are named in the warning.
_MOST_SHOWN = 10
_MOST_NAMED = 3
# The warning judges the effect of adding at most so many terms.
_MOST_JUDGED = 30


def likeliest_point(bound: BoundModel, draws: Draws) -> Floats:
    """Return the draws' mean, (D,), or one of ten draws if that has a higher likelihood.

    The mean of draws that visit several modes can lie in the valley between them.
    """
    points = [draws.x.mean(axis=0), *draws.thinned(10)]
    return max(points, key=lambda x: bound.arrays.classify(x)[0])


def misfit(model: pm.Model, idata: InferenceData) -> pd.DataFrame:
    """Rank the terms that a model lacks: dependent pairs of items, and covariates' direct effects.

    Each has a score test, in which all of the model's parameters may adjust. So a direct effect is
    what remains beyond any effect on the class. Under a design the tests have its variances and
    degrees of freedom. One missing term can raise the others; :func:`refine` sorts that out.
    Where the classes or a trait's loadings may have absorbed a term, the model is also fitted with
    it. If that shows it to be the term most needed, its statistic is the likelihood ratio.

    The covariates are the gate's, and those that act on some response already, directly or in its
    regression. With ``time`` they are also the transitions' and the wave itself, each as it is at
    the wave of the response.

    Returns
    -------
    pandas.DataFrame
        By ``first``, a response, and ``second``, an item or a covariate's term, strongest first:
        the ``kind``, "pair" or "direct"; the χ² ``statistic``, its ``df`` and ``p_value``; a rough
        ``estimate`` for a term of one column; and whether it is ``needed``, by a bar that allows
        for the number of rows and of candidates. If the dependence is spread over many pairs, a
        :class:`FitWarning` suggests a trait. The responses of a :class:`CustomFamily` have no rows,
        and a warning names them.
    """
    bound, draws = read_fit(model, idata)
    with one_blas_thread():
        tests = ScoreTests.near(bound, likeliest_point(bound, draws))
        hidden = hidden_term(tests)
        table = tests.table(hidden.test if hidden else None)
    if advice := trait_advice(bound, table):
        warn(advice, FitWarning)
    if unchecked := unchecked_note(bound):
        warn(unchecked, FitWarning)
    return table


def _in_words(test: Test, captions: Captions) -> str:
    """Say what a tested term would mean."""
    term = test.term
    first = captions.variable(term.first)
    second = captions.variable(term.second)
    if term.kind != PAIR:
        return f"{second} acts on {first} directly"
    if test.estimate > 0:
        return f"{first} and {second} go together within a class"
    if test.estimate < 0:
        return f"{first} and {second} go opposite ways within a class"
    # An unordered item gives a pair no direction.
    return f"{first} and {second} depend on each other within a class"


def _changed_covariates(
    tests: ScoreTests, joint: JointTests, draws: Draws, gate: pd.DataFrame
) -> list[str]:
    """Return the covariates whose rows in the ``gate``'s table the ``joint`` terms would change.

    A selected effect changes if it is lost or moves far, and any other if it becomes clear.
    """
    arrays = tests.arrays
    # The table's entries are linear in the parameters, and this is the map, (active, entries).
    unit_steps = np.eye(arrays.size)[arrays.active]
    coefficients = tests.bound.matrix.scaling.to_user(arrays.gate.beta(unit_steps))
    to_entries = contrasts(coefficients, draws.reference).reshape(len(unit_steps), -1)

    before = tests.x[arrays.active] @ to_entries
    change = joint.step @ to_entries
    variance = np.einsum("aq,aq->q", to_entries, tests.cov @ to_entries) + 1e-300
    # The uncertainty of the new terms' coefficients adds to that of the entries.
    by_term = joint.slopes.T @ to_entries
    added_variance = np.einsum("cq,cq->q", by_term, joint.cov @ by_term)
    sd = np.sqrt(np.maximum(variance, gate["sd"].to_numpy() ** 2))
    z_before = before / sd
    z_after = (before + change) / sd / np.sqrt(1 + added_variance / variance)

    is_lost = (np.sign(z_before) * z_after < 2.5) & (np.abs(z_before - z_after) > 1.0)
    is_moved = np.abs(change) > np.maximum(2.5 * sd, 0.25 * np.abs(before))
    is_gained = (np.abs(z_after) > 4.0) & (np.abs(z_after - z_before) > 1.5)
    changed = gate.index[np.where(gate["selected"], is_lost | is_moved, is_gained)]
    captions = Captions.of(tests.bound)
    names = [captions.term(column).variable for _, column in changed if column != "Intercept"]
    return list(dict.fromkeys(names))


def _changes(tests: ScoreTests, joint: JointTests, draws: Draws, gate: pd.DataFrame) -> list[str]:
    """Name each answer that one Newton step toward the model with the ``joint`` terms changes."""
    if not joint.tests:
        return []
    changes = []
    if names := _changed_covariates(tests, joint, draws, gate):
        verb = "predicts" if len(names) == 1 else "predict"
        changes.append(f"whether or how much {joined(names)} {verb} the class")

    share_change = joint.step @ tests.own_scores.share_slopes
    if (np.abs(share_change) > np.maximum(0.03, 2 * draws.of("share").std(axis=0))).any():
        changes.append("the classes' shares")

    # A further class could stand in for the strongest term. A comparison would favour that class
    # if the term's χ² exceeds what BIC charges for its parameters.
    charge = tests.penalty(tests.arrays.expert_index.shape[1] + 1)
    if joint.tests[0].chi_square > charge:
        changes.append("the number of classes that a comparison favours")
    return changes


def _absorber(term: Term, captions: Captions) -> str:
    """Name the part of the fit that has absorbed a hidden term, and would change if it were added.

    A hidden term is one that its score test misses, as ``hidden.py`` explains.
    """
    if term.kind == PAIR:
        return "the trait's loadings"
    return f"the classes, and whether or how much {captions.variable(term.second)} predicts them"


def _note(tests: ScoreTests, table: pd.DataFrame, changes_answers: bool) -> str:
    """Return a sentence on how many of the terms in the ``table`` are needed."""
    n_needed = int(table["needed"].sum())
    note = (
        f"Of {len(table):,} pairs and direct effects that the model lacks, the data call for "
        f"{n_needed or 'none'}"
    )
    n_tested = tests.arrays.design.n
    if n_tested < tests.bound.arrays.design.n:
        note += f", judging by {n_tested:,} individuals"
    if n_needed and not changes_answers:
        note += ", which would change no answer much"
    return f"{note}."


def _warning(bound: BoundModel, draws: Draws, needed: list[Test], changes: list[str]) -> str:
    """Return the warning that the ``needed`` terms are missing, and would make ``changes``."""
    captions = Captions.of(bound)
    strongest = [_in_words(test, captions) for test in needed[:_MOST_NAMED]]
    if len(needed) > _MOST_NAMED:
        strongest.append("and more")
    remedy = "Use refine, which adds such terms and refits."
    if REFINEMENT in draws.groups["posterior"].attrs:
        remedy = "The search for terms left them out."
    return (
        f"{LACKS}: {'; '.join(strongest)}. Allowing for that would change {joined(changes)}. "
        f"{remedy}"
    )


class Misfit(NamedTuple):
    """What a summary says of the terms that a model lacks.

    Attributes
    ----------
    table : the result of :func:`misfit`; None if there is nothing that can be tested
    note : how many terms are needed, or why there is no table
    warnings : one, if adding the needed terms would change some answer
    is_partial : whether some responses were not checked, which the note then names
    """

    table: pd.DataFrame | None
    note: str
    warnings: tuple[str, ...] = ()
    is_partial: bool = False

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws, gate: pd.DataFrame) -> "Misfit":
        """Test a fit. ``gate`` is its ``Summary.gate``, against the reference of the ``draws``."""
        with one_blas_thread():
            try:
                tests = ScoreTests.near(bound, likeliest_point(bound, draws))
            except NotImplementedError as error:
                return cls(None, str(error))
            if hidden := hidden_term(tests):
                # The other terms' scores may only stand in for this one, so it is named alone.
                table = tests.table(hidden.test)
                needed = [hidden.test]
                changes = [_absorber(hidden.test.term, Captions.of(bound))]
            else:
                table = tests.table()
                joint = tests.stepwise(tests.bar, lambda terms: len(terms) <= _MOST_JUDGED)
                needed = joint.tests
                changes = _changes(tests, joint, draws, gate)
        unchecked = unchecked_note(bound)
        is_partial = bool(unchecked)
        if len(table) == 0 and is_partial:
            return cls(None, unchecked, is_partial=True)
        if len(table) == 0:
            return cls(None, "The model has no pair of items or direct effect that it could lack.")

        note = f"{_note(tests, table, bool(changes))} {unchecked}".strip()
        advice = trait_advice(bound, table)
        if not changes:
            return cls(table, f"{note} {advice}".strip(), is_partial=is_partial)
        warning = f"{_warning(bound, draws, needed, changes)} {advice}".strip()
        return cls(table, note, (warning,), is_partial)

    def section(self, captions: Captions) -> display.Section:
        """Return the strongest terms, for a report."""
        if self.table is None:
            return display.Section("What the model lacks", [self.note])
        strongest = self.table.head(_MOST_SHOWN).rename(captions.variable)
        cells = {
            "kind": strongest["kind"].map({PAIR: "pair"}).fillna("direct effect"),
            "χ²": strongest["statistic"].map("{:,.1f}".format),
            "df": strongest["df"].map(str),
            "p": strongest["p_value"].map(display.p_value),
            "needed": strongest["needed"].map({True: "yes", False: ""}),
        }
        guide = (
            "A pair is two items that depend on each other within a class; a direct effect is a "
            "covariate that moves a response within a class. These are the strongest, each tested "
            "alone. A term is needed if its χ² passes a bar that allows for the numbers of rows "
            "and terms."
        )
        table = pd.DataFrame(cells).rename_axis(["response", "with"])
        return display.Section("What the model lacks", [self.note, guide], table)
