"""A model's specification joined to its data: checked, coded, and ready to sample.

A *record* is one fitted row of the user's table. Each of the M records has an *owner*, one of the
N individuals; only with ``unit`` can an individual have several. A *completion* is one way to fill
in an individual's missing covariates.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.clocks import Clocks
from pymc_moe.data.columns import Levels
from pymc_moe.data.formula import parse_gate
from pymc_moe.data.groups import Groups
from pymc_moe.data.imputation import Imputer, stand_ins
from pymc_moe.data.model_matrix import REFERENCES, ModelMatrix
from pymc_moe.data.units import first_rows, one_per_unit
from pymc_moe.data.waves import carried
from pymc_moe.designs.base import Design
from pymc_moe.experts.base import Experts
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership.completions import Covariates
from pymc_moe.model.changing_covariates import ChangingCovariates
from pymc_moe.model.classes import choose_baseline, class_names, known_classes
from pymc_moe.model.codings import (
    answers_of,
    bind_experts,
    check_references,
    direct_columns,
    learn_imputer,
    matrices_of,
    screen_columns,
)
from pymc_moe.model.fingerprint import Fingerprint, fingerprint
from pymc_moe.model.fitted_rows import fitted_rows
from pymc_moe.model.gate.groups import GroupIntercepts
from pymc_moe.model.gate.logit import Logit
from pymc_moe.model.gate.term import Term
from pymc_moe.model.latents.kinds import choose_latent
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import Observations
from pymc_moe.model.panel import Panel, check_direct_in_panel
from pymc_moe.model.reading import read_frame
from pymc_moe.model.specification import Specification
from pymc_moe.validation import collecting_doubts


def _earliest(panel: Panel | None, used: pd.DataFrame, owner: Ints) -> Ints:
    """Return each individual's first record, (N,), from which the gate takes their covariates."""
    return panel.first_rows(used, owner) if panel else first_rows(owner)


def _tied_columns(experts: tuple[Experts, ...], panel: Panel | None, frame: pd.DataFrame) -> Floats:
    """Return the model columns of the direct effects and the transitions, for these rows.

    Through them a completion changes the density of the responses, and not only the gate.
    """
    columns = [direct_columns(experts, frame)]
    if panel:
        columns.append(panel.of(frame))
    return np.hstack(columns)


def _settled_by_unit(frame: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Return the table with each unit's gaps filled in from its other rows.

    That is done for the columns that have one value for each unit and, in a panel, for the
    covariates of the gate and the transitions.
    """
    if spec.unit is None:
        return frame
    frame = one_per_unit(frame, spec.of_individuals, frame[spec.unit])
    if spec.time is None:
        return frame
    return carried(frame, spec.imputable, spec.unit, spec.time)


def _table_of_records(frame: pd.DataFrame, records: Ints, spec: Specification) -> pd.DataFrame:
    """Return a row for each record, indexed by its position in ``frame``."""
    used = frame.reset_index(drop=True)
    # The families' formulas find the reference levels here.
    used.attrs[REFERENCES] = spec.reference or {}
    return used if np.array_equal(records, used.index) else used.iloc[records]


def _gate_terms(n_classes: int, groups: Groups | None) -> tuple[Term, ...]:
    """Return what adds to the gate's logits. A user's offset comes later, from their graph."""
    return (GroupIntercepts(n_classes, groups.column, groups.names),) if groups else ()


def check_summable(mixture: Mixture) -> None:
    """Raise if the model needs the joint move, which sums the classes out, and cannot have it.

    A survey design needs it, and so do imputed covariates and parameters with no other update.
    """
    if (mixture.is_plain and not mixture.climbs) or mixture.sampler_plan.n_joint:
        return
    if mixture.is_plain:
        option = "pairs, time, direct or shared effects"
    elif mixture.design.is_survey:
        option = "survey"
    else:
        option = "impute=True"
    raise ValueError(f"{option} needs experts with gradients, as the built-in families have.")


@dataclass(frozen=True, eq=False)
class BoundModel:
    """A specification with its data: the fitted rows, their codings, and the sampler's arrays.

    Attributes
    ----------
    specification : the user's arguments
    frame : the columns used, for every row of the input
    records : (M,), each record's row of ``frame``; a weight repeats a row
    owner : (M,), each record's individual
    matrix : the coding of the gate's covariates
    imputer : with ``impute``, the model of the gate's covariates
    labels : the coding of the column of known classes, if there is one
    components : the classes' names
    baseline_rank : the rank by size of the class that should start as the baseline, if any
    arrays : the mixture that the sampler works on
    fingerprint : numbers that identify the data and settings with which it was built
    doubts : the warnings about the data that summaries repeat
    names : what its variables and dimensions are called in the PyMC model
    groups : those that have intercepts in the gate; none with one class
    panel : the waves, and the transitions' formula; none with one class
    starts : modes of ``arrays`` that a search has already found, from which ``sample`` starts
    """

    specification: Specification
    frame: pd.DataFrame
    records: Ints
    owner: Ints
    matrix: ModelMatrix
    imputer: Imputer | None
    labels: Levels | None
    components: list[Any]
    baseline_rank: int | None
    arrays: Mixture
    fingerprint: Fingerprint
    doubts: tuple[str, ...] = ()
    names: GateNames = GateNames()  # noqa: RUF009 (frozen)
    groups: Groups | None = None
    panel: Panel | None = None
    starts: tuple[Floats, ...] = ()

    @classmethod
    def build(cls, data: Any, spec: Specification) -> "BoundModel":
        """Check ``data`` and learn the codings."""
        with collecting_doubts() as doubts:
            frame, spec = read_frame(data, spec)
            bound = cls.of_frame(frame, spec)
        return replace(bound, doubts=tuple(doubts))

    @classmethod
    def of_frame(
        cls, frame: pd.DataFrame, spec: Specification, experts: tuple[Experts, ...] = ()
    ) -> "BoundModel":
        """Learn the codings from columns whose gaps and spellings are settled.

        Any ``experts`` that are given keep the codings that they have.
        """
        frames.require_columns(frame, spec.columns)
        frame = _settled_by_unit(frame, spec)

        # Who is fitted: ``used`` has a row for each record, and ``people`` for each individual.
        records, owner, design = fitted_rows(frame, spec)
        used = _table_of_records(frame, records, spec)
        panel = None if spec.time is None else Panel.learn(spec, used, owner)
        people = used if spec.unit is None else used.iloc[_earliest(panel, used, owner)]

        # The classes. A label is an individual's, unless their class can change.
        labelled = used if panel else people
        labels = None if spec.labels is None else Levels.learn(labelled[spec.labels])
        components = class_names(spec, labels, len(people), used)
        n_classes = len(components)
        baseline = choose_baseline(
            spec.baseline, n_classes, labels, known_classes(labels, labelled)
        )

        # The codings of the responses and the covariates.
        experts = experts or bind_experts(spec, used, owner, n_classes)
        encoded = [family.encode(used) for family in experts]
        terms = parse_gate(spec.gate)
        imputable = people[spec.imputable]
        complete = stand_ins(imputable) if spec.impute else imputable
        matrix, columns = ModelMatrix.learn(terms, complete, spec.standardize, spec.prior.by_term)
        covariates = Covariates(columns)
        imputer = None
        other_matrices = matrices_of(experts)
        if panel:
            other_matrices = [*other_matrices, panel.matrix]
        if n_classes == 1:
            # No one can move, though the transitions' columns are still screened.
            panel = None
        if spec.time is not None:
            check_direct_in_panel(spec, used)
        if spec.impute and spec.imputable:
            answers = answers_of(experts, encoded, known_classes(labels, used), owner)
            imputer = learn_imputer(spec, people, matrix, other_matrices, answers, design.weight)
            covariates = imputer.code(matrix, imputable, partial(_tied_columns, experts, panel))
        groups = Groups.learn(terms.grouping, people) if terms.grouping else None
        if n_classes == 1:
            groups = None
        if groups:
            covariates = covariates._replace(group=groups.codes(people))
        check_references(spec, [matrix, *other_matrices])
        # Before the rows are collapsed, which holds a second copy of the model matrix.
        screen_columns(spec, used, people, matrix, other_matrices, experts)
        is_used = np.bincount(records, minlength=len(frame)) > 0
        model_fingerprint = fingerprint(frame, is_used, spec, experts)

        # The arrays for the sampler.
        observations = Observations.collapse(
            covariates,
            experts,
            encoded,
            known_classes(labels, used if panel else people),
            weight=design.weight,
            owner=owner,
            visits=panel.visits(used, owner) if panel else None,
            count=design.count,
        )
        logit = Logit(
            spec.prior,
            n_classes,
            matrix.scaling,
            matrix.has_intercept,
            baseline.place,
            n_pinned=len(labels.values) if labels else 0,
            term_sizes=tuple(matrix.shrunk.values()),
            terms=_gate_terms(n_classes, groups),
        )
        mixture = Mixture(observations, experts, logit, design, choose_latent(spec, logit, panel))
        check_summable(mixture)
        return cls(
            specification=spec,
            frame=frame,
            records=records,
            owner=owner,
            matrix=matrix,
            imputer=imputer,
            labels=labels,
            components=components,
            baseline_rank=baseline.rank,
            arrays=mixture,
            fingerprint=model_fingerprint,
            names=GateNames(obs="obs" if spec.unit is None else "unit"),
            groups=groups,
            panel=panel,
        )

    @cached_property
    def individuals(self) -> Ints:
        """Each individual's first row of ``frame``, (N,)."""
        used = self.frame.iloc[self.records] if self.panel else self.frame
        return self.records[_earliest(self.panel, used, self.owner)]

    @property
    def record_sizes(self) -> Ints:
        """For how many individuals each record stands, (M,)."""
        return self.arrays.design.sizes[self.owner]

    @property
    def n_records(self) -> int:
        """How many records there are, counting frequency weights."""
        return int(self.record_sizes.sum())

    def one_by_one(self) -> "BoundModel":
        """Return the same model with a row for each individual, for results that are each one's."""
        design = self.arrays.design
        if design.count is None:
            return self
        arrays = self.arrays.one_by_one()
        records, owner = self.arrays.observations.records_of(design.places_of(np.arange(design.n)))
        return replace(self, records=self.records[records], owner=owner, arrays=arrays)

    def refuse_counts(self, what: str) -> None:
        """Raise if the graph's rows stand for several individuals, which ``what`` would ignore."""
        if self.arrays.design.count is not None:
            name = self.specification.weights
            raise ValueError(
                f"{what} needs a row for each of the {self.arrays.design.n:,} individuals that "
                f"{name!r} counts. Use pymc_moe.sample on the model as built, or repeat the rows "
                f"yourself, as in data.loc[data.index.repeat(data[{name!r}])]."
            )

    @cached_property
    def predicting_gate(self) -> Logit:
        """The gate, for rows whose groups may be new."""
        return self.arrays.gate.for_new_rows()

    @property
    def matrices(self) -> list[ModelMatrix]:
        """Every formula's coding: the experts', the latent's, and last the gate's."""
        return [*matrices_of(self.arrays.experts), *self.latent_matrices, self.matrix]

    @property
    def latent_matrices(self) -> list[ModelMatrix]:
        """The coding of the latent's formula, if it has one."""
        return [self.panel.matrix] if self.panel else []

    @property
    def schedule_columns(self) -> set[str]:
        """In a panel, the time's column and any derived from it alone, such as its square."""
        return self.panel.time_columns if self.panel else set()

    @property
    def clocks(self) -> Clocks | None:
        """In a panel, how covariates such as age advance with time; otherwise None."""
        return self.panel.clocks if self.panel else None

    @cached_property
    def changing_covariates(self) -> ChangingCovariates | None:
        """Each record's own values of the covariates, if they may differ from the gate's."""
        return ChangingCovariates.learn(self.specification, self.frame, self.records)

    def first_records(self, rows: pd.DataFrame, owner: Ints) -> Ints:
        """Return the row that the gate reads for each individual, given each row's ``owner``.

        That is their earliest if the rows have the time's column, and otherwise their first.
        """
        is_dated = self.specification.time in rows
        return _earliest(self.panel if is_dated else None, rows, owner)

    def term_columns(self, table: pd.DataFrame) -> list[str]:
        """Return the columns that the gate's terms read. Raise if the user's table lacks one."""
        if not self.groups:
            return []
        self.groups.require_column(table)
        return [self.groups.column]

    def check_term_columns(self, frame: pd.DataFrame, attributes: Mapping[Hashable, Any]) -> None:
        """Check new rows' :meth:`term_columns`, given the ``attributes`` of the user's table."""
        if self.groups:
            self.groups.check_new(frame, attributes)

    def covariates(self, frame: pd.DataFrame) -> Covariates:
        """Code rows' covariates as the training rows' were."""
        if self.imputer:
            tied_columns = partial(_tied_columns, self.arrays.experts, self.panel)
            covariates = self.imputer.code(self.matrix, frame, tied_columns)
        else:
            covariates = Covariates(self.matrix.of(frame))
        if self.groups:
            covariates = covariates._replace(group=self.groups.codes(frame))
        return covariates

    def observe(
        self, used: pd.DataFrame, owner: Ints, design: Design | None = None
    ) -> Observations:
        """Code records, with any labels and waves, as the training ones were."""
        people = used.iloc[_earliest(self.panel, used, owner)]
        experts = self.arrays.experts
        label = known_classes(self.labels, used if self.panel else people)
        if self.panel:
            check_direct_in_panel(self.specification, used)
        design = design or Design.simple(len(people))
        visits = self.panel.visits(used, owner) if self.panel else None
        encoded = [family.encode(used) for family in experts]
        return Observations.collapse(
            self.covariates(people),
            experts,
            encoded,
            label,
            weight=design.weight,
            owner=owner,
            visits=visits,
            count=design.count,
        )

    def refuse_survey(self, what: str, advice: str) -> None:
        """Raise if the model has a survey design, under which ``what`` is not valid."""
        if self.specification.survey:
            raise ValueError(f"{what} is not valid under a survey design. {advice}")

    @property
    def is_used(self) -> Flags:
        """Whether each row of ``frame`` was fitted."""
        return np.bincount(self.records, minlength=len(self.frame)) > 0
