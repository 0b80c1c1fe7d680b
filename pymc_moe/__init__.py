"""Bayesian mixtures of experts for PyMC, with shrinkage of the gate."""

from pymc_moe import startup as _startup  # noqa: F401 (before anything slow)

# isort: split
from importlib.metadata import version as _version

from pymc_moe import compat as _compat  # noqa: F401 (before PyMC is imported)

# isort: split
from pymc_moe import datasets
from pymc_moe.data.absorbing import carry_forward
from pymc_moe.data.readers.read import read_data
from pymc_moe.data.survey import Survey
from pymc_moe.data.wide import long_format
from pymc_moe.evidence.estimate import bridge_sampling
from pymc_moe.experts.bernoulli import Bernoulli
from pymc_moe.experts.categorical import Categorical
from pymc_moe.experts.custom.family import CustomFamily
from pymc_moe.experts.gaussian import Gaussian
from pymc_moe.experts.ordinal import Ordinal
from pymc_moe.experts.poisson import Poisson
from pymc_moe.experts.regression.families import (
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    Regression,
)
from pymc_moe.fitting.refine import refine
from pymc_moe.fitting.sample import sample
from pymc_moe.fitting.selection import select_classes
from pymc_moe.model.graph import build_model
from pymc_moe.output.plots.classes import plot_certainty, plot_point_process, plot_profiles
from pymc_moe.output.plots.evidence import plot_criteria, plot_evidence
from pymc_moe.output.plots.flows import plot_flows
from pymc_moe.output.plots.gate import plot_class_probability, plot_gate
from pymc_moe.output.plots.misfit import plot_misfit
from pymc_moe.output.plots.outcome import plot_outcome
from pymc_moe.output.plots.trajectories import plot_trajectories
from pymc_moe.output.report.write import report
from pymc_moe.output.saved.netcdf import load, save
from pymc_moe.own_models import hooks as _hooks  # noqa: F401 (wraps PyMC's functions later)
from pymc_moe.own_models.attach import attach_gate
from pymc_moe.own_models.gate import Gate, gate_data
from pymc_moe.priors.dirichlet_laplace import DirichletLaplace
from pymc_moe.priors.group_normal_gamma import GroupNormalGamma
from pymc_moe.priors.horseshoe import Horseshoe
from pymc_moe.priors.normal_gamma import NormalGamma
from pymc_moe.priors.ridge import Ridge
from pymc_moe.priors.ssvs import SSVS
from pymc_moe.results.classification import classification_table, membership
from pymc_moe.results.distal.description import describe_classes
from pymc_moe.results.distal.outcome import distal_outcome
from pymc_moe.results.likelihood import compute_log_likelihood
from pymc_moe.results.misfit.table import misfit
from pymc_moe.results.naming import name_classes
from pymc_moe.results.prediction.gate import class_probabilities, marginal_effects
from pymc_moe.results.prediction.independence import local_independence
from pymc_moe.results.prediction.individuals import individual_curves, individual_effects
from pymc_moe.results.prediction.responses import (
    expected_responses,
    log_predictive_density,
    posterior_predictive,
)
from pymc_moe.results.relabelling import relabel
from pymc_moe.results.summaries import summary
from pymc_moe.results.transitions.paths import class_paths, transition_probabilities
from pymc_moe.sampling import competence as _competence  # noqa: F401 (tells PyMC of the steps)
from pymc_moe.sampling.steps import (
    AllocationStep,
    ExpertStep,
    JointStep,
    PermutationStep,
    PolyaGammaStep,
    ScaleStep,
    SpikeStep,
    gibbs_steps,
)
from pymc_moe.validation import DataWarning, FitWarning

__version__ = _version("pymc-moe")

__all__ = [
    "SSVS",
    "AllocationStep",
    "Bernoulli",
    "Categorical",
    "CustomFamily",
    "DataWarning",
    "DirichletLaplace",
    "ExpertStep",
    "FitWarning",
    "Gate",
    "Gaussian",
    "GroupNormalGamma",
    "Horseshoe",
    "JointStep",
    "LinearRegression",
    "LogisticRegression",
    "NormalGamma",
    "Ordinal",
    "PermutationStep",
    "Poisson",
    "PoissonRegression",
    "PolyaGammaStep",
    "Regression",
    "Ridge",
    "ScaleStep",
    "SpikeStep",
    "Survey",
    "attach_gate",
    "bridge_sampling",
    "build_model",
    "carry_forward",
    "class_paths",
    "class_probabilities",
    "classification_table",
    "compute_log_likelihood",
    "datasets",
    "describe_classes",
    "distal_outcome",
    "expected_responses",
    "gate_data",
    "gibbs_steps",
    "individual_curves",
    "individual_effects",
    "load",
    "local_independence",
    "log_predictive_density",
    "long_format",
    "marginal_effects",
    "membership",
    "misfit",
    "name_classes",
    "plot_certainty",
    "plot_class_probability",
    "plot_criteria",
    "plot_evidence",
    "plot_flows",
    "plot_gate",
    "plot_misfit",
    "plot_outcome",
    "plot_point_process",
    "plot_profiles",
    "plot_trajectories",
    "posterior_predictive",
    "read_data",
    "refine",
    "relabel",
    "report",
    "sample",
    "save",
    "select_classes",
    "summary",
    "transition_probabilities",
]
