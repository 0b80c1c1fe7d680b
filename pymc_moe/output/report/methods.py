"""A paper's account of its methods, written from the fit."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

import numpy as np

from pymc_moe.data.wording import joined
from pymc_moe.evidence.bootstrap import ENOUGH
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.terms import BY_CLASS, DIRECT, PAIR
from pymc_moe.experts.trait import LOADING_SD
from pymc_moe.experts.unit_effects import OnGrid
from pymc_moe.fitting.alternatives import Key, classes_in, in_words
from pymc_moe.fitting.ranking import BIC, EVIDENCE, HELD_OUT, Fit, Selection
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.panel import Panel
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.priors.base import INTERCEPT_VARIANCE
from pymc_moe.results.display import class_label
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.draws import Draws
from pymc_moe.results.summaries import Summary

# By its citation in the text, each work's title and place.
_WORKS = {
    "Abril-Pla et al. 2023": "PyMC: a modern, and comprehensive probabilistic programming "
    "framework in Python. PeerJ Computer Science 9, e1516.",
    "Bakk and Kuha 2018": "Two-step estimation of models between latent classes and external "
    "variables. Psychometrika 83, 871–892.",
    "Besag and Clifford 1991": "Sequential Monte Carlo p-values. Biometrika 78, 301–304.",
    "Bhattacharya, Pati, Pillai and Dunson 2015": "Dirichlet-Laplace priors for optimal shrinkage. "
    "Journal of the American Statistical Association 110, 1479–1490.",
    "Bolck, Croon and Hagenaars 2004": "Estimating latent structure models with categorical "
    "variables: one-step versus three-step estimators. Political Analysis 12, 3–27.",
    "Carvalho, Polson and Scott 2010": "The horseshoe estimator for sparse signals. Biometrika 97, "
    "465–480.",
    "Chandler and Bate 2007": "Inference for clustered data using the independence loglikelihood. "
    "Biometrika 94, 167–183.",
    "George and McCulloch 1993": "Variable selection via Gibbs sampling. Journal of the American "
    "Statistical Association 88, 881–889.",
    "Griffin and Brown 2010": "Inference with normal-gamma prior distributions in regression "
    "problems. Bayesian Analysis 5, 171–188.",
    "Huynh and Feldt 1976": "Estimation of the Box correction for degrees of freedom from sample "
    "data in randomized block and split-plot designs. Journal of Educational Statistics 1, 69–82.",
    "McLachlan 1987": "On bootstrapping the likelihood ratio test statistic for the number of "
    "components in a normal mixture. Applied Statistics 36, 318–324.",
    "Polson, Scott and Windle 2013": "Bayesian inference for logistic models using Pólya-Gamma "
    "latent variables. Journal of the American Statistical Association 108, 1339–1349.",
    "Qu, Tan and Kutner 1996": "Random effects models in latent class analysis for evaluating "
    "accuracy of diagnostic tests. Biometrics 52, 797–810.",
    "Rao and Scott 1984": "On chi-squared tests for multiway contingency tables with cell "
    "proportions estimated from survey data. Annals of Statistics 12, 46–60.",
    "Vermunt 2010": "Latent class modeling with covariates: two improved three-step approaches. "
    "Political Analysis 18, 450–469.",
    "Zens 2019": "Bayesian shrinkage in mixture-of-experts models: identifying robust determinants "
    "of class membership. Advances in Data Analysis and Classification. "
    "doi:10.1007/s11634-019-00353-y.",
}


def references(paragraphs: Sequence[str]) -> list[str]:
    """Return the works that the paragraphs cite."""
    text = " ".join(paragraphs)
    return [f"{key[:-5]} ({key[-4:]}). {work}" for key, work in _WORKS.items() if key in text]


def _model(bound: BoundModel, summary: Summary) -> Iterator[str]:
    spec, n_classes = bound.specification, len(summary.shares)
    yield (
        f"We fitted a Bayesian mixture of experts (Zens 2019) with {n_classes} latent "
        f"class{'es' * (n_classes > 1)} to {summary.n_individuals:,} individuals."
    )
    if panel := bound.panel:
        yield from _transitions(bound, summary, panel)
    elif spec.unit is not None:
        yield (
            f"Their {bound.n_records:,} rows shared a class within each "
            f"{summary.captions.variable(spec.unit)}, and were independent given that class"
            + " and their own effects" * any(family.by_unit for family in bound.arrays.experts)
            + "."
        )
    for family in spec.experts:
        yield f"Each class had its own {family.in_words()}."
    yield from _terms(bound, summary)
    yield from _integrals(bound)
    if spec.labels:
        yield f"Classes were known where {summary.captions.variable(spec.labels)} gave them."
    if groups := bound.groups:
        yield (
            f"Each {summary.captions.variable(groups.column)}, of {len(groups.names):,}, added a "
            "normal random intercept to each class's logit. The standard deviation of any two "
            "classes' log odds had a standard half-normal prior."
        )
    if not bound.arrays.gate.shrinkage:
        return
    columns = list(map(summary.captions.variable, bound.matrix.terms.columns))
    yield (
        f"Membership followed a multinomial logit on {joined(columns) or 'a constant'}"
        + ", with an offset from the rest of the model" * bound.arrays.gate.has_offset
        + (
            ", with no baseline class."
            if bound.arrays.gate.baseline is None
            else f", with {class_label(summary.baseline)} as the baseline."
        )
    )
    yield (
        f"Its slopes{', on standardised covariates,' * spec.standardize} had "
        + spec.prior.in_words()
        + f", and its intercepts normal priors with variance {INTERCEPT_VARIANCE:g}"
        * bound.matrix.has_intercept
        + "."
    )
    if summary.n_first_step:
        yield (
            "We fitted the model in two steps (Bakk and Kuha 2018). The classes were those of the "
            f"model of {summary.n_first_step:,} individuals whose gate had no covariates"
            + " but those that act on the responses"
            * (len(spec.formulas) > 1)
            + ". The gate was then drawn given each draw of the classes, so that its intervals "
            "carry the doubt about them."
        )
    yield summary.rule.replace("Selected:", "A covariate counts as selected for a class if")
    if summary.term_rule != summary.rule and (summary.terms["pair"] != "").any():
        yield summary.term_rule.replace("Selected:", "A whole term counts as selected if,")


def _transitions(bound: BoundModel, summary: Summary, panel: Panel) -> Iterator[str]:
    spec, shrunk = bound.specification, panel.matrix.names[panel.n_fixed :]
    columns = dict.fromkeys(own for name in shrunk for own in panel.matrix.columns_behind(name))
    yield (
        f"It was a latent transition model of {bound.n_records:,} rows at "
        f"{len(panel.waves.values)} waves. The gate gave each individual's first class, and the "
        "later ones followed a first-order Markov chain, with the same experts at every wave. The "
        "log odds of each move against staying had an intercept"
        + ", and terms in time," * (panel.n_fixed > 1)
        + f" with a normal prior of variance {INTERCEPT_VARIANCE:g}."
    )
    if sentence := panel.intervals_in_words():
        yield sentence
    if named := list(map(summary.captions.variable, columns)):
        prior = spec.prior.in_words()
        yield f"Their slopes on {joined(named)}, at the wave of arrival, had {prior}."
        yield summary.rule.replace("Selected:", "A covariate counts as selected for a move if")
    yield (
        "A missed wave counted as one with no answers, assumed missing at random"
        + ", and had the latest covariates seen" * bool(spec.imputable)
        + "."
    )


def _integrals(bound: BoundModel) -> Iterator[str]:
    if bound.specification.trait:
        yield (
            "The yes/no and ordered items were independent only given a standard normal trait as "
            f"well (Qu, Tan and Kutner 1996), on which each had a loading with an N(0, "
            f"{LOADING_SD**2:g}) prior, common to the classes. Profiles are averages over it."
        )
    for own in (family for family in bound.arrays.experts if isinstance(family, OnGrid)):
        what = "trait" if len(own.mirrored) else f"intercept of {own.outcomes[0].response}"
        yield f"The {what} was integrated out by the trapezoid rule on {own.n_nodes} points."


def _terms(bound: BoundModel, summary: Summary) -> Iterator[str]:
    effects = [own for f in bound.arrays.experts if isinstance(f, Extended) for own in f.effects]
    for kind, opening, form in (
        (PAIR, "Some items were not independent, but had common log-linear terms", "{} and {}"),
        (DIRECT, "Covariates had direct effects, common to the classes", "{1} on {0}"),
        (BY_CLASS, "Covariates had direct effects that differed by class", "{1} on {0}"),
    ):
        terms = (term for own in effects if own.kind == kind for term in own.terms)
        if named := [form.format(*(summary.captions.variable(s.name) for s in t)) for t in terms]:
            yield f"{opening}: {'; '.join(named)}."
    if effects:
        priors = " or ".join(dict.fromkeys(own.prior.in_words() for own in effects))
        yield f"These terms had {priors}. Profiles are averages over each class's members."


def _search(summary: Summary, selection: Selection | None) -> Iterator[str]:
    if not (found := summary.refinement):
        return
    n_near = int(found.added["near_miss"].sum())
    yield (
        f"We searched {found.n_candidates:,} possible dependent pairs and direct effects by score "
        "tests, with the model's parameters projected out"
        + " and the design's variances"
        * bool(summary.design)
        + ". A term was added if its χ² passed both BIC's penalty plus the logarithm of the number "
        "of candidates, and a Bonferroni bound at 2%. The model's mode was then found again, terms "
        f"that had become needless were dropped, and this was repeated. "
        f"It added {len(found.added) - n_near or 'none'}."
        + f" A further {n_near}, which came near to passing, were included unselected, so that the "
        "intervals allow for them." * bool(n_near)
    )
    if selection and "charge" in selection.table:
        yield (
            "Each number of classes had its own search, and its score was lowered by the logarithm "
            "of the number of ways to choose as many terms."
        )


def _sample(bound: BoundModel, summary: Summary) -> Iterator[str]:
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
    columns = [name for name in spec.responses if name in bound.frame]
    if gaps := int(
        bound.frame[columns].isna().sum(axis=1).to_numpy()[bound.records] @ bound.record_sizes
    ):
        yield (
            f"Missing responses ({gaps:,}, or {gaps / len(columns) / bound.n_records:.1%}) "
            "were integrated out, assuming that they are missing at random."
        )
    if summary.n_imputed:
        yield (
            f"The {summary.n_imputed:,} individuals who lacked a covariate were kept, by averaging "
            "the likelihood over its predicted values, assuming that it is missing at random."
        )
    if summary.n_left_out:
        why = "lacked a covariate" + " or a group" * bool(spec.groups)
        why += " or had a count of zero" * bool(spec.weights)
        yield f"We left out {summary.n_left_out:,} rows that {why}."


def _computation(bound: BoundModel, draws: Draws, summary: Summary) -> Iterator[str]:
    posterior, checks = draws.groups["posterior"], summary.diagnostics
    about, stats = posterior.attrs, " ".join(map(str, draws.groups["sample_stats"]))
    moves = {
        "Gibbs updates": True,
        "Pólya-Gamma augmentation (Polson, Scott and Windle 2013)": bound.arrays.is_plain
        and bound.arrays.n_classes > 1,
        "Hamiltonian Monte Carlo with the classes summed out": "joint_acceptance" in stats,
        "the No-U-Turn sampler": "diverging" in stats,
    }
    n_chains = posterior.sizes["chain"]
    yield (
        f"We ran {n_chains} Markov chain{'s' * (n_chains > 1)} of {posterior.sizes['draw']:,} draws"
        + (f" after {int(about['tuning_steps']):,} of warm-up" if "tuning_steps" in about else "")
        + (f" (seed {about['random_seed']})" if "random_seed" in about else "")
        + f", by {joined([name for name, is_used in moves.items() if is_used])}."
    )
    if len(bound.arrays.gate.exchangeable) and not np.isnan(checks.non_permutation_rate):
        yield "Label switching was undone by k-means clustering of the draws."
    if np.isfinite(checks.rhat):
        yield (
            f"The largest R-hat was {checks.rhat:.3f}, the smallest bulk or tail effective sample "
            f"size {checks.ess:,.0f}, and the relative entropy {checks.entropy:.2f}."
        )
    yield f"Posterior intervals are equal-tailed, and hold {summary.level * 100:g}%."
    versions = {"pymc_moe": version("pymc-moe"), "pymc": about.get("pymc_version", "")}
    versions[str(about.get("inference_library"))] = about.get("inference_library_version", "")
    pymc = f"PyMC {versions['pymc']}".strip()
    yield f"We used pymc_moe {versions['pymc_moe']} with {pymc} (Abril-Pla et al. 2023)."


def _choice(selection: Selection, reported: Key, has_replicates: bool) -> Iterator[str]:
    criterion = {
        EVIDENCE: "their marginal likelihoods, estimated by bridge sampling, which",
        BIC: "BIC, which",
        HELD_OUT: "cross-validation over whole clusters. The rule of the fewest classes within one "
        "standard error of the best score",
    }[selection.criterion]
    counts, best, table = (
        sorted(set(map(classes_in, selection.fits))),
        selection.best,
        selection.table,
    )
    kinds = (
        f", of the kinds {joined(list(table.index.unique(0)))}," if table.index.nlevels > 1 else ""
    )
    yield (
        f"Models with {joined(list(map(str, counts)))} classes{kinds} were compared by "
        f"{criterion} favoured {in_words(best).removeprefix('K = ')}"
        + f"; we report {in_words(reported).removeprefix('K = ')}" * (reported != best)
        + "."
    )
    if "bic" in table and table["bic"].notna().any():
        yield "The information criteria are at the likelihood's maximum, sought from many starts."
    if "blrt_p" in table:
        yield (
            "Each number was tested against one fewer by the bootstrap likelihood ratio test "
            f"(McLachlan 1987), which ended early once {ENOUGH} replicates had reached the "
            "observed ratio (Besag and Clifford 1991)."
        )
    if has_replicates:
        yield "The clusters were those that the replicate weights leave out together."


def _outcomes(
    has_description: bool, outcomes: Sequence[DistalOutcome], has_design: bool, has_groups: bool
) -> Iterator[str]:
    names = ["the covariates"] * has_description
    for result in outcomes:
        slopes = "common" if result.slopes == "common" else "class-specific"
        adjusted = f", adjusted for {joined(result.adjusted_for)} with {slopes} slopes"
        name = result.captions.variable(result.outcome)
        names.append(f"{name} ({result.kind}{adjusted * bool(result.adjusted_for)})")
    if names:
        yield (
            f"Classes were then compared in {joined(names)}, among those with these values, by the "
            "BCH correction for errors of classification (Bolck, Croon and Hagenaars 2004; Vermunt "
            "2010). Assignment was proportional, by the responses alone. The weights were extended "
            "to allow for errors that differ with the items answered and the experts' predictors. "
            "This was repeated over posterior draws, and standard errors add the variance between "
            f"draws to the {'design-based' if has_design else 'sandwich'} variance."
        )
    if any(result.event for result in outcomes):
        yield (
            "Times to an event were compared by Cox's model with these weights and Efron's "
            "treatment of ties, assuming that censoring is independent of the event within a class."
        )
    if names and has_groups:
        yield "That took the groups as clusters."
    if names and (has_design or has_groups):
        yield (
            "Tests of categorical variables have the second-order correction for the design (Rao "
            "and Scott 1984), with degrees of freedom adjusted for few clusters (Huynh and Feldt "
            "1976)."
        )


def methods(
    fit: Fit,
    summary: Summary,
    selection: Selection | None,
    has_description: bool,
    outcomes: Sequence[DistalOutcome],
) -> list[str]:
    """Return paragraphs on the model, the sample, the computation and any outcomes."""
    bound = bound_model_of(fit.model)
    has_replicates = bool(summary.design and summary.design.survey.replicates)
    choice = _choice(selection, selection.key_of(fit), has_replicates) if selection else ()
    paragraphs = (
        [*_model(bound, summary), *choice],
        _search(summary, selection),
        _sample(bound, summary),
        _computation(bound, Draws.read(bound, fit.idata), summary),
        _outcomes(has_description, outcomes, bool(summary.design), bool(bound.groups)),
    )
    return list(filter(None, map(" ".join, paragraphs)))
