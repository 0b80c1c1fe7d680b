"""Fit a range of numbers of classes."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from typing import Any

from pymc_moe.evidence.estimate import Settings
from pymc_moe.experts.base import Family
from pymc_moe.fitting.alternatives import (
    build_candidates,
    in_words,
    specifications,
)
from pymc_moe.fitting.comparison import Comparison
from pymc_moe.fitting.progress import progress_bar
from pymc_moe.fitting.ranking import Selection
from pymc_moe.fitting.ratio_tests import ratio_tests, replicates_of
from pymc_moe.fitting.recipe import Recipe
from pymc_moe.fitting.tasks import Workers
from pymc_moe.model.specification import takes_options
from pymc_moe.validation import (
    FitWarning,
    RandomSeed,
    check_choice,
    check_whole,
    random_generator,
    warn,
)


@takes_options
def select_classes(
    data: Any,
    experts: Family | Sequence[Family] | Mapping[str, Any],
    gate: str | Iterable[str] = "1",
    n_classes: Iterable[int] = range(1, 7),
    *,
    refine: bool = False,
    evidence: bool = True,
    blrt: bool | int = False,
    two_step: bool = False,
    draws: int | None = None,
    tune: int = 500,
    chains: int = 4,
    until_converged: bool = False,
    max_seconds: float = 600.0,
    target_mcse: float = 0.25,
    max_steps: int = 200,
    random_seed: RandomSeed = None,
    executor: Executor | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Selection:
    """Choose the fewest classes that the evidence cannot clearly beat, and show the usual criteria.

    Every model is first climbed to its maxima. Chains then run only where they could change the
    choice, and for the chosen model. The others' evidence is given as an upper bound.

    Under a survey design the evidence is not calibrated. Each number is then scored on held-out
    clusters, and the smallest within one standard error of the best score is chosen.

    A number that fails, or is cut off by Ctrl-C, is noted in the table, and the others are kept.
    That, and any unreliable evidence, also gives a :class:`FitWarning`.

    Parameters
    ----------
    data, experts, gate, and the keywords of a model
        As in :func:`build_model`. ``experts`` may be a dict of named alternatives, each of which is
        fitted with each number of classes. An alternative is its experts, or a dict of those and
        other arguments, as in ``{"experts": items, "trait": True}``.
    n_classes : iterable of int
    refine : bool
        Give each number of classes the pairs and direct effects that :func:`refine` finds for it,
        and charge for each. Otherwise further classes stand in for them.
    evidence : bool
        False leaves out the evidence and LOO. BIC then chooses.
    blrt : bool or int
        Test each number against the one before by the bootstrap likelihood ratio test, with at
        most 99 replicates, or so many.
    two_step : bool
        Compare the models with no gate, and draw each fit's gate as :func:`sample` does. With
        ``refine``, whose search needs the covariates, the whole models are compared.
    draws : int, optional
        Gives every model a whole run with so many draws a chain, and its evidence. By default the
        chosen model has 1,000, and any close rival a brief run of 250 first.
    tune, chains, until_converged, max_seconds
        As in :func:`sample`, for each number of classes. Chains that disagree on the likelihood
        are run once more, with eight times the warm-up.
    target_mcse, max_steps
        As in :func:`bridge_sampling`. Without ``draws``, only a close contest takes such effort.
    random_seed : optional
        The same seed gives the same numbers, on any workers with like processors and packages.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the chains, the evidence, the held-out folds and the bootstrap. By default local
        processes do.
    cores : int, optional
        How many local processes to use; by default as many as the machine allows.
    progressbar : bool

    Returns
    -------
    Selection
        With ``table``, ``fits``, ``best`` and the ``reason`` for it.
    """
    wanted = list(n_classes) if isinstance(n_classes, Iterable) else []
    if not wanted:
        raise ValueError(
            f"n_classes must be some numbers of classes, such as range(1, 7), not {n_classes!r}."
        )
    for k in wanted:
        check_whole(1, n_classes=k)
    check_choice((False, True), evidence=evidence)
    workers = Workers.of(executor, cores)
    n_replicates = replicates_of(blrt)
    entropy = int(random_generator(random_seed).integers(2**63))
    recipe = Recipe(
        draws=1000 if draws is None else draws,
        tune=tune,
        chains=chains,
        entropy=entropy,
        evidence=Settings("tempered", target_mcse, max_steps) if evidence else None,
        until_converged=until_converged,
        max_seconds=max_seconds,
        refine=refine,
        two_step=two_step,
        only_contenders=draws is None and not until_converged,
    )
    alternatives = specifications(experts, gate, options)
    class_counts = sorted({int(k) for k in wanted})
    check = partial(recipe.check, blrt=bool(blrt))
    candidates, rows = build_candidates(data, alternatives, class_counts, check)
    comparison = Comparison(candidates, rows, recipe, workers)

    description = "Comparing K = " + ", ".join(map(str, class_counts))
    # One step is the maxima. It is not known beforehand how many models will be sampled.
    total = 2 if recipe.only_contenders else 1 + len(candidates)
    is_fitting = True
    try:
        with (
            progress_bar(description, total, progressbar) as progress,
            closing(comparison.run()) as all_news,
        ):
            for n_steps, news in enumerate(all_news, start=1):
                progress(min(n_steps, total - 1), news.text)
            progress(total)
        is_fitting = False
        if n_replicates:
            rows = comparison.rows
            tests = ratio_tests(
                comparison.solved, rows, n_replicates, entropy, workers, progressbar
            )
            for key, columns in tests.items():
                rows[key] = rows[key] | columns
    except KeyboardInterrupt:
        if not comparison.fitted:
            raise
        if is_fitting:
            warn("The comparison was interrupted, so its choice may be wrong.", FitWarning)
        else:
            warn("The bootstrap tests were interrupted.", FitWarning)
    if not comparison.fitted:
        notes = (f"{in_words(key)} {row['note']}" for key, row in comparison.rows.items())
        raise RuntimeError("Every fit failed. " + " ".join(notes))
    selection = comparison.selection()
    for text in selection.warnings():
        warn(text, FitWarning)
    return selection
