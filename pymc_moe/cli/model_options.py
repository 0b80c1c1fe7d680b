"""The model that the options of ``fit`` describe."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace

import pandas as pd

from pymc_moe.cli import arguments
from pymc_moe.cli.options import Many
from pymc_moe.cli.source import DEFAULT_UNIT, Layout
from pymc_moe.data.survey import Survey
from pymc_moe.experts.base import Family
from pymc_moe.experts.gaussian import STRUCTURES, with_covariance
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.specification import Specification
from pymc_moe.output.saved.specification import to_json
from pymc_moe.validation import check_choice, treating_warnings


@dataclass(frozen=True, kw_only=True)
class SurveyOptions:
    """The options of the help's panel "Survey", parsed, under the names of `Survey`'s keywords."""

    weights: str | None
    strata: str | None
    clusters: str | None
    subset: str | None
    fpc: str | None
    replicates: list[str] | None
    method: str | None
    fay: float | None
    multipliers: bool | None
    scale: float | list[float] | None

    def survey(self) -> Survey | None:
        """Return the survey's design, or None if none of its options was given."""
        keywords = asdict(self)
        if all(value is None for value in keywords.values()):
            return None
        return Survey(**keywords)


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """The options that describe the model apart from its experts, as they were typed."""

    gate: str
    prior: str
    theta: float | None
    baseline: str
    reference: Many
    labels: str | None
    weights: str | None
    missing: Many
    impute: bool
    pairs: Many
    direct: Many
    direct_by_class: Many
    trait: bool
    nodes: int | None
    unit: str | None
    time: str | None
    transitions: str | None
    equal_intervals: bool
    accept: Many
    design: SurveyOptions

    def specification(
        self, experts: Sequence[Family], n_classes: int | None, layout: Layout
    ) -> Specification:
        """Return the model of a file with this ``layout``. Raise if its fit could not be saved."""
        responses = [name for family in experts for name in family.responses()]
        answers = responses if self.labels is None else [*responses, self.labels]
        unit = self.unit or (DEFAULT_UNIT if layout.wide else None)
        # With --wide but no --time, the waves only say how to read the file.
        waves = None
        if layout.waves and (self.time or not layout.wide):
            waves = list(layout.waves.values())
        spec = Specification(
            experts,
            arguments.gate(self.gate),
            n_classes,
            prior=arguments.prior(self.prior, self.theta),
            baseline=arguments.baseline(self.baseline),
            labels=self.labels,
            weights=self.weights,
            missing=arguments.missing(self.missing, answers),
            survey=self.design.survey(),
            impute=self.impute,
            unit=unit,
            reference=arguments.references(self.reference),
            pairs=[arguments.names([pair]) for pair in self.pairs or []],
            direct=arguments.direct(self.direct, responses),
            direct_by_class=arguments.direct(self.direct_by_class, responses),
            trait=self.trait,
            nodes=self.nodes,
            time=self.time,
            transitions=None if self.transitions is None else arguments.gate(self.transitions),
            waves=waves,
            equal_intervals=self.equal_intervals,
            accept=arguments.names(self.accept),
        )
        try:
            to_json(spec)
        except ValueError as error:
            raise ValueError(
                f"The fit could not be saved, as {error}. Add it to the file as a column."
            ) from None
        return spec


def n_labels(data: pd.DataFrame, spec: Specification) -> int:
    """Return how many classes the labels name, in the rows that would be fitted."""
    # The model is built again to be fitted, and warns of the data then.
    with treating_warnings("ignore"):
        return len(BoundModel.build(data, spec).components)


def without_codes_of(spec: Specification, reported_columns: Collection[str]) -> Specification:
    """Drop the codes for no answer in columns that only the report reads, such as an outcome.

    They are no part of the model, so that adding an outcome refits nothing. An empty list stays, as
    it tells the outcome to keep every value.
    """
    kept = {
        name: codes
        for name, codes in spec.missing.items()
        if name in spec.columns or name not in reported_columns or not codes
    }
    return replace(spec, missing=kept)


def alternatives(spec: Specification, covariance: Many) -> dict[str | None, Specification]:
    """Return the model with each ``--covariance``, by its name. A lone model has the name None."""
    structures = list(dict.fromkeys(name.replace("-", "_") for name in arguments.names(covariance)))
    if not structures:
        return {None: spec}
    models: dict[str | None, Specification] = {}
    for structure in structures:
        check_choice(tuple(STRUCTURES), **{"--covariance": structure})
        experts = with_covariance(spec.experts, structure)
        if experts is None:
            raise ValueError("--covariance belongs to --gaussian.")
        name = structure if len(structures) > 1 else None
        models[name] = replace(spec, experts=experts)
    return models
