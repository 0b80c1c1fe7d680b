"""What a model lacks, and whether that would change its answers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import joined
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws, read_fit
from pymc_moe.results.misfit.candidates import Term
from pymc_moe.results.misfit.score_tests import Joint, ScoreTests
from pymc_moe.results.misfit.spread import trait_advice
from pymc_moe.results.search_record import REFINEMENT
from pymc_moe.results.terms import contrasts
from pymc_moe.validation import FitWarning, warn

# How the warning begins.
LACKS = "The classes do not explain everything"
_MOST_SHOWN = 10


def tests_of(bound: BoundModel, draws: Draws) -> ScoreTests:
    """Return the tests at the mode that the draws lie about."""
    starts = [draws.x.mean(axis=0), *draws.thinned(10)]
    return ScoreTests.near(bound, max(starts, key=lambda x: bound.arrays.classify(x)[0]))


def misfit(model: pm.Model, idata: InferenceData) -> pd.DataFrame:
    """Rank the terms that a model lacks: dependent pairs of items, and covariates' direct effects.

    Each has a score test, in which all of the model's parameters may adjust. So a direct effect is
    what remains beyond any effect on the class. Under a design the tests have its variances and
    degrees of freedom. One missing term can raise the others; :func:`refine` sorts that out.

    Returns
    -------
    pandas.DataFrame
        By ``first``, a response, and ``second``, an item or a covariate's term, strongest first:
        the ``kind``, "pair" or "direct"; the χ² ``statistic``, its ``df`` and ``p_value``; a rough
        ``estimate`` for a term of one column; and whether it is ``needed``, by a bar that allows
        for the number of rows and of candidates. If the dependence is spread over many pairs, a
        :class:`FitWarning` suggests a trait.
    """
    bound, draws = read_fit(model, idata)
    with one_blas_thread():
        table = tests_of(bound, draws).table()
    if advice := trait_advice(bound, table):
        warn(advice, FitWarning)
    return table


def in_words(term: Term, words: Captions) -> str:
    """Say what a term would mean."""
    first, second = words.variable(term.first), words.variable(term.second)
    if term.kind == PAIR:
        return f"{first} and {second} go together within a class"
    return f"{second} acts on {first} directly"


def _changes(tests: ScoreTests, joint: Joint, draws: Draws, gate: pd.DataFrame) -> Iterator[str]:
    """Yield each answer that one Newton step toward the larger model changes."""
    arrays, bound = tests.arrays, tests.bound
    step, words = joint.slopes @ joint.estimate, Captions.of(bound)
    steps = np.eye(arrays.size)[arrays.active]
    shown = contrasts(bound.matrix.scaling.to_user(arrays.gate.beta(steps)), draws.reference)
    shown = shown.reshape(len(steps), -1)
    before, change = tests.x[arrays.active] @ shown, step @ shown
    variance = np.einsum("aq,aq->q", shown, tests.cov @ shown) + 1e-300
    more = np.einsum("cq,cq->q", own := joint.slopes.T @ shown, joint.cov @ own)
    sd = np.sqrt(np.maximum(variance, gate["sd"].to_numpy() ** 2))
    z, z_after = before / sd, (before + change) / sd / np.sqrt(1 + more / variance)
    is_lost = (np.sign(z) * z_after < 2.5) & (np.abs(z - z_after) > 1.0)
    is_moved = np.abs(change) > np.maximum(2.5 * sd, 0.25 * np.abs(before))
    is_gained = (np.abs(z_after) > 4.0) & (np.abs(z_after - z) > 1.5)
    changed = gate.index[np.where(gate["selected"], is_lost | is_moved, is_gained)]
    names = {words.term(name).variable: 0 for _, name in changed if name != "Intercept"}
    if names:
        verb = "predicts" if len(names) == 1 else "predict"
        yield f"whether or how much {joined(list(names))} {verb} the class"
    if (np.abs(step @ tests.fitted[2]) > np.maximum(0.03, 2 * draws.of("share").std(axis=0))).any():
        yield "the classes' shares"
    # What BIC charges for a further class.
    if joint.tests[0].plain / joint.tests[0].factor > tests.penalty(
        arrays.expert_index.shape[1] + 1
    ):
        yield "the number of classes that a comparison favours"


class Misfit(NamedTuple):
    """What a summary tells: the ``table`` of :func:`misfit`, a ``note`` on it, and any warning."""

    table: pd.DataFrame | None
    note: str
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws, gate: pd.DataFrame) -> "Misfit":
        """Test a fit whose table of the ``gate`` is against the reference of the ``draws``."""
        with one_blas_thread():
            try:
                tests = tests_of(bound, draws)
            except NotImplementedError as error:
                return cls(None, str(error))
            table, joint = tests.table(), tests.stepwise(tests.bar, lambda terms: len(terms) <= 30)
            changes = list(_changes(tests, joint, draws, gate)) if joint.tests else []
        if len(table) == 0:
            return cls(None, "The model has no pair of items or direct effect that it could lack.")
        n, n_tested = int(table["needed"].sum()), tests.arrays.design.n
        note = (
            f"Of {len(table):,} pairs and direct effects that the model lacks, the data call for "
            f"{n or 'none'}"
            + f", judging by {n_tested:,} individuals" * (n_tested < bound.arrays.design.n)
            + (", which would change no answer much." if n and not changes else ".")
        )
        advice = f" {advice}" if (advice := trait_advice(bound, table)) else ""
        if not changes:
            return cls(table, note + advice)
        strongest = [in_words(own.term, Captions.of(bound)) for own in joint.tests[:3]]
        remedy = "Use refine, which adds such terms and refits."
        if REFINEMENT in draws.groups["posterior"].attrs:
            remedy = "The search for terms left them out."
        warning = (
            f"{LACKS}: {'; '.join(strongest)}{'; and more' * (len(joint.tests) > 3)}. Allowing for "
            f"that would change {joined(changes)}. {remedy}"
        )
        return cls(table, note, (warning + advice,))

    def section(self, words: Captions) -> display.Section:
        """Return the strongest terms, for a report."""
        if self.table is None:
            return display.Section("What the model lacks", [self.note])
        top = self.table.head(_MOST_SHOWN).rename(words.variable)
        shown = {
            "kind": top["kind"].map({PAIR: "pair"}).fillna("direct effect"),
            "χ²": top["statistic"].map("{:,.1f}".format),
            "df": top["df"].map(str),
            "p": top["p_value"].map(display.p_value),
            "needed": top["needed"].map({True: "yes", False: ""}),
        }
        guide = (
            "A pair is two items that go together within a class; a direct effect is a covariate "
            "that moves a response within a class. These are the strongest, each tested alone. A "
            "term is needed if its χ² passes a bar that allows for the numbers of rows and terms."
        )
        table = pd.DataFrame(shown).rename_axis(["response", "with"])
        return display.Section("What the model lacks", [self.note, guide], table)
