"""The works that a report's methods may cite."""

from collections.abc import Sequence

# Each work's title and place of publication, by its citation in the text.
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
    """Return an entry for each work that the paragraphs cite."""
    text = " ".join(paragraphs)
    entries = []
    for citation, work in _WORKS.items():
        if citation in text:
            authors, year = citation.rsplit(" ", 1)
            entries.append(f"{authors} ({year}). {work}")
    return entries
