"""A paper's account of its methods, written from the fit.

Each private function yields the sentences on one subject, or none if the fit has no such thing.
"""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

import numpy as np

from pymc_moe.data.wording import joined
from pymc_moe.evidence.bootstrap import ENOUGH
from pymc_moe.experts.dependence.terms import terms_in_words
from pymc_moe.experts.protocols import sentences
from pymc_moe.fitting.alternatives import Key, classes_in, in_words
from pymc_moe.fitting.contest import MARGIN
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.ranking import Selection
from pymc_moe.fitting.table import BIC, EVIDENCE, HELD_OUT, UPPER
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.priors.base import INTERCEPT_VARIANCE
from pymc_moe.results.display import class_label
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.draws import Draws
from pymc_moe.results.parts.kinds import latent_results, term_results
from pymc_moe.results.summaries import Summary, wording_of

# Each completes "... were compared by", and leads on to "favoured ...".
_CRITERIA = {
    EVIDENCE: "their marginal likelihoods, estimated by bridge sampling. The rule of the fewest "
    f"classes within {MARGIN:g} log units of the highest",
    BIC: "BIC, which",
    HELD_OUT: "cross-validation over whole clusters. The rule of the fewest classes within one "
    "standard error of the best score",
}


def methods(
    fit: Fit,
    summary: Summary,
    selection: Selection | None,
    has_description: bool,
    outcomes: Sequence[DistalOutcome],
) -> list[str]:
    """Return paragraphs on the model, any search, the sample, the computation and any outcomes."""
    bound = bound_model_of(fit.model)
    model = list(_model(bound, summary))
    if selection:
        model += _choice(selection, selection.key_of(fit), summary)
    paragraphs = [
        " ".join(model),
        " ".join(_search(summary, selection)),
        " ".join(_sample(bound, summary)),
        " ".join(_computation(bound, Draws.read(bound, fit.idata), summary)),
        " ".join(_outcomes(bound, summary, has_description, outcomes)),
    ]
    return [paragraph for paragraph in paragraphs if paragraph]


def _model(bound: BoundModel, summary: Summary) -> Iterator[str]:
    """Describe the classes, the experts and the membership."""
    spec = bound.specification
    caption = summary.captions.variable
    n_classes = len(summary.shares)
    classes = "classes" if n_classes > 1 else "class"
    yield (
        f"We fitted a Bayesian mixture of experts (Zens 2019) with {n_classes} latent {classes} "
        f"to {summary.n_individuals:,} individuals."
    )
    yield from latent_results(bound).methods(wording_of(summary))
    for family in spec.experts:
        yield f"Each class had its own {family.in_words()}."
    yield from terms_in_words(bound.arrays.experts, caption)
    for experts in bound.arrays.experts:
        yield from sentences(experts)
    if spec.labels:
        yield f"Classes were known where {caption(spec.labels)} gave them."
    for term in term_results(bound):
        yield from term.methods(wording_of(summary))
    if bound.arrays.gate.shrinkage:
        yield from _gate(bound, summary)


def _gate(bound: BoundModel, summary: Summary) -> Iterator[str]:
    """Describe the gate, its priors, and the rule that selects its covariates."""
    spec = bound.specification
    gate = bound.arrays.gate

    covariates = [summary.captions.variable(column) for column in bound.matrix.terms.columns]
    logit = f"Membership followed a multinomial logit on {joined(covariates) or 'a constant'}"
    if gate.has_offset:
        logit += ", with an offset from the rest of the model"
    if gate.baseline is None:
        yield f"{logit}, with no baseline class."
    else:
        yield f"{logit}, with {class_label(summary.baseline)} as the baseline."

    slopes = "Its slopes, on standardised covariates," if spec.standardize else "Its slopes"
    priors = f"{slopes} had {spec.prior.in_words()}"
    if bound.matrix.has_intercept:
        priors += f", and its intercepts normal priors with variance {INTERCEPT_VARIANCE:g}"
    yield f"{priors}."

    if summary.n_first_step:
        first_covariates = "no covariates"
        if spec.response_formulas:
            first_covariates += " but those that act on the responses"
        parts = latent_results(bound).second_step
        later = joined(list(parts))
        was = "were" if len(parts) > 1 else "was"
        yield (
            "We fitted the model in two steps (Bakk and Kuha 2018). The classes were those of the "
            f"model of {summary.n_first_step:,} individuals whose {later} had {first_covariates}. "
            f"The {later} {was} then drawn given each draw of the classes, so that the intervals "
            "carry the doubt about them."
        )
    yield summary.rule.replace("Selected:", "A covariate counts as selected for a class if")
    if summary.term_rule != summary.rule and (summary.terms["pair"] != "").any():
        yield summary.term_rule.replace("Selected:", "A whole term counts as selected if,")


def _choice(selection: Selection, reported: Key, summary: Summary) -> Iterator[str]:
    """Describe how the models were compared, and which of them is ``reported``."""
    table = selection.table
    class_counts = sorted(set(map(classes_in, selection.fits)))
    models = f"Models with {joined([str(count) for count in class_counts])} classes"
    if table.index.nlevels > 1:
        models += f", of the kinds {joined(list(table.index.unique(0)))},"
    verdict = f"favoured {in_words(selection.best).removeprefix('K = ')}"
    if reported != selection.best:
        verdict += f"; we report {in_words(reported).removeprefix('K = ')}"
    yield f"{models} were compared by {_CRITERIA[selection.criterion]} {verdict}."

    if (selection.bounds == UPPER).any():
        yield (
            "Where an upper bound showed that a model could not be chosen, it took the place of "
            "the estimate. The bounds rest on Laplace's method at the posterior's modes, with the "
            "coefficients' prior integrated exactly, or on a short run."
        )
    if "bic" in table and table["bic"].notna().any():
        yield "The information criteria are at the likelihood's maximum, sought from many starts."
    if "blrt_p" in table:
        yield (
            "Each number was tested against one fewer by the bootstrap likelihood ratio test "
            f"(McLachlan 1987), which ended early once {ENOUGH} replicates had reached the "
            "observed ratio (Besag and Clifford 1991)."
        )
    if summary.design and summary.design.survey.replicates:
        yield "The clusters were those that the replicate weights leave out together."


def _search(summary: Summary, selection: Selection | None) -> Iterator[str]:
    """Describe the search for pairs and direct effects."""
    refinement = summary.refinement
    if not refinement:
        return
    n_near_misses = int(refinement.added["near_miss"].sum())
    n_needed = len(refinement.added) - n_near_misses
    tests = "score tests, with the model's parameters projected out"
    if summary.design:
        tests += " and the design's variances"
    yield (
        f"We searched {refinement.n_candidates:,} possible dependent pairs and direct effects by "
        f"{tests}. A term was added if its χ² passed both BIC's penalty plus the logarithm of the "
        "number of candidates, and a Bonferroni bound at 2%. The model's mode was then found "
        "again, terms that had become needless were dropped, and this was repeated. "
        "Where the classes or a trait's loadings could have absorbed a term, the model was also "
        "fitted with that term, which was then judged by the likelihood ratio. "
        f"It added {n_needed or 'none'}."
    )
    if n_near_misses:
        yield (
            f"A further {n_near_misses}, which came near to passing, were included unselected, so "
            "that the intervals allow for them."
        )
    if selection and "charge" in selection.table:
        yield (
            "Each number of classes had its own search, and its score was lowered by the logarithm "
            "of the number of ways to choose as many terms."
        )


def _sample(bound: BoundModel, summary: Summary) -> Iterator[str]:
    """Describe the weights, the design, the missing values and the rows that were left out."""
    spec = bound.specification
    if spec.weights:
        yield f"Each row stood for as many individuals as {spec.weights!r} gave."
    if summary.design:
        yield from summary.design.sentences()
        yield (
            "The weighted likelihood was adjusted to have the design's covariance (Chandler and "
            f"Bate 2007), estimated by {bound.arrays.design.estimator}, so intervals are a "
            "large-sample approximation."
        )
    responses = [name for name in spec.responses if name in bound.frame]
    missing_by_record = bound.frame[responses].isna().sum(axis=1).to_numpy()[bound.records]
    n_missing = int(missing_by_record @ bound.record_sizes)
    if n_missing:
        share = n_missing / len(responses) / bound.n_records
        yield (
            f"Missing responses ({n_missing:,}, or {share:.1%}) were integrated out, assuming that "
            "they are missing at random."
        )
    if summary.n_imputed:
        yield (
            f"The {summary.n_imputed:,} individuals who lacked a covariate were kept, by averaging "
            "the likelihood over its predicted values, assuming that it is missing at random."
        )
    if summary.n_left_out:
        reasons = "lacked a covariate"
        if spec.groups:
            reasons += " or a group"
        if spec.weights:
            reasons += " or had a count of zero"
        yield f"We left out {summary.n_left_out:,} rows that {reasons}."


def _samplers(bound: BoundModel, draws: Draws) -> list[str]:
    """Name the kinds of update that made the draws. Some are known by the statistics they left."""
    statistics = " ".join(map(str, draws.groups["sample_stats"]))
    samplers = ["Gibbs updates"]
    if bound.arrays.is_plain and bound.arrays.n_classes > 1:
        samplers.append("Pólya-Gamma augmentation (Polson, Scott and Windle 2013)")
    if "joint_acceptance" in statistics:
        samplers.append("Hamiltonian Monte Carlo with the classes summed out")
    if "diverging" in statistics:
        samplers.append("the No-U-Turn sampler")
    return samplers


def _computation(bound: BoundModel, draws: Draws, summary: Summary) -> Iterator[str]:
    """Describe the chains, their diagnostics and the software."""
    posterior = draws.groups["posterior"]
    attrs = posterior.attrs
    n_chains = posterior.sizes["chain"]
    chains = "chains" if n_chains > 1 else "chain"
    run = f"We ran {n_chains} Markov {chains} of {posterior.sizes['draw']:,} draws"
    if "tuning_steps" in attrs:
        run += f" after {int(attrs['tuning_steps']):,} of warm-up"
    if "random_seed" in attrs:
        run += f" (seed {attrs['random_seed']})"
    yield f"{run}, by {joined(_samplers(bound, draws))}."

    checks = summary.diagnostics
    if len(bound.arrays.gate.exchangeable) and not np.isnan(checks.non_permutation_rate):
        yield "Label switching was undone by k-means clustering of the draws."
    if np.isfinite(checks.rhat):
        yield (
            f"The largest R-hat was {checks.rhat:.3f}, the smallest bulk or tail effective sample "
            f"size {checks.ess:,.0f}, and the relative entropy {checks.entropy:.2f}."
        )
    yield f"Posterior intervals are equal-tailed, and hold {summary.level * 100:g}%."

    versions = {"pymc_moe": version("pymc-moe"), "pymc": attrs.get("pymc_version", "")}
    # Whichever of the two made the draws has recorded the version that it had then.
    versions[str(attrs.get("inference_library"))] = attrs.get("inference_library_version", "")
    pymc = f"PyMC {versions['pymc']}".strip()
    yield f"We used pymc_moe {versions['pymc_moe']} with {pymc} (Abril-Pla et al. 2023)."


def _outcome_in_words(outcome: DistalOutcome) -> str:
    """Return an outcome's name, and in brackets its kind and what it was adjusted for."""
    details = outcome.kind
    if outcome.adjusted_for:
        slopes = "common" if outcome.slopes == "common" else "class-specific"
        details += f", adjusted for {joined(outcome.adjusted_for)} with {slopes} slopes"
    return f"{outcome.captions.variable(outcome.outcome)} ({details})"


def _outcomes(
    bound: BoundModel, summary: Summary, has_description: bool, outcomes: Sequence[DistalOutcome]
) -> Iterator[str]:
    """Describe how the classes were compared in their covariates and in outcomes."""
    compared = ["the covariates"] if has_description else []
    compared += [_outcome_in_words(outcome) for outcome in outcomes]
    if not compared:
        return
    variance = "design-based" if summary.design else "sandwich"
    yield (
        f"Classes were then compared in {joined(compared)}, among those with these values, by the "
        "BCH correction for errors of classification (Bolck, Croon and Hagenaars 2004; Vermunt "
        "2010). Assignment was proportional, by the responses alone. The weights were extended "
        "to allow for errors that differ with the items answered and the experts' predictors. "
        "This was repeated over posterior draws, and standard errors add the variance between "
        f"draws to the {variance} variance."
    )
    if any(outcome.event for outcome in outcomes):
        yield (
            "Times to an event were compared by Cox's model with these weights and Efron's "
            "treatment of ties, assuming that censoring is independent of the event within a "
            "class. The test of all classes is that model's robust score test."
        )
    clusters = [term.clusters_in_words for term in term_results(bound) if term.clusters_in_words]
    if clusters:
        yield f"That took the {joined(clusters)} as clusters."
    if summary.design or clusters:
        yield (
            "Tests of categorical variables have the second-order correction for the design (Rao "
            "and Scott 1984), with degrees of freedom adjusted for few clusters (Huynh and Feldt "
            "1976)."
        )
