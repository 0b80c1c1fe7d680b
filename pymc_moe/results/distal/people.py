"""The fitted individuals, and the user's further columns about them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.censoring import settle_limits
from pymc_moe.data.model_matrix import REFERENCES
from pymc_moe.data.new_rows import n_different, select_as_fitted
from pymc_moe.data.screening import refuse_codes, screen
from pymc_moe.data.spelling import unify
from pymc_moe.data.units import one_per_unit
from pymc_moe.data.wording import rows_text
from pymc_moe.designs.base import Design
from pymc_moe.designs.clusters import Clusters
from pymc_moe.experts.composite import Composite
from pymc_moe.experts.regression.families import limits_of
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.model.reading import drop_non_answers
from pymc_moe.own_models.experts import CustomExperts

_ADVICE = "Pass the data that the model was built from, with all of its rows in the same order."


def check_rows(bound: BoundModel, whole: pd.DataFrame) -> None:
    """Raise unless the fitted columns, or failing those the index, show the same rows."""
    fitted, spec = bound.frame, bound.specification
    if len(whole) != len(fitted):
        raise ValueError(
            f"data has {rows_text(len(whole))}, and the fit {len(fitted):,}. {_ADVICE}"
        )
    names = [name for name in fitted if name in whole]
    shared = select_as_fitted(whole, names, spec.missing, fitted, spec.identifiers)
    settle_limits(shared, limits_of(spec.experts))
    if spec.unit is not None:
        settled = [name for name in spec.of_individuals if name in shared]
        with suppress(ValueError):
            shared = one_per_unit(shared, settled, fitted[spec.unit])
    for name in shared:
        if n := n_different(shared[name], fitted[name], name in spec.identifiers):
            raise ValueError(
                f"These are not the fitted rows: {name!r} differs in {rows_text(n)}. {_ADVICE}"
            )
    has_all = len(shared.columns) == len(fitted.columns) > 0
    if not (has_all or np.array_equal(whole.index.map(str), fitted.index.map(str))):
        raise ValueError(f"These are not the fitted rows: the index differs. {_ADVICE}")


def _defining(bound: BoundModel) -> dict[str, pd.Series]:
    """Return the responses and labels by name; of the user's own model, its observed values."""
    spec, frame = bound.specification, bound.frame
    found = {name: frame[name] for name in frame if name in (*spec.responses, spec.labels)}
    for family in (own for own in bound.arrays.experts if isinstance(own, CustomExperts)):
        for name, values in family.graph.responses.items():
            if values.shape[:1] == (len(frame),):
                cells = values.reshape(len(frame), -1).T
                found |= {
                    name + f"[:, {j}]" * (len(cells) > 1): pd.Series(c) for j, c in enumerate(cells)
                }
    return found


def _is_copy(column: pd.Series, other: pd.Series) -> bool:
    """Return whether two columns are the same, or the one a rescaling of the other."""
    if column.dtype.kind not in "biuf" or other.dtype.kind not in "biuf":
        return bool(np.array_equal(pd.factorize(column)[0], pd.factorize(other)[0]))
    pair = np.array([own.to_numpy(float, na_value=np.nan) for own in (column, other)])
    pair = pair[:, ~np.isnan(pair).any(axis=0)]
    is_varied = pair.shape[1] > 20 and np.ptp(pair, axis=1).all()
    return column.array.equals(other.array) or bool(
        is_varied and np.corrcoef(pair)[0, 1] ** 2 > 1 - 1e-9
    )


def _screen(column: pd.Series, is_amount: bool) -> None:
    """Raise if an amount surely has a code for no answer, and warn of what is only doubtful."""
    if is_amount:
        refuse_codes(column)
    screen(column, is_amount)


def columns_of(
    bound: BoundModel,
    data: Any,
    names: Sequence[str],
    missing: Any,
    is_amount: Mapping[str, bool] | None = None,
) -> pd.DataFrame:
    """Return columns of the fitted table's rows, from ``data`` or with None the model's own.

    Those that the model lacks are screened: as amounts if they hold numbers, unless ``is_amount``
    says otherwise, and not at all if their codes for no answer are an empty list.
    """
    bound.specification.refuse_time("Comparing the classes in other columns")
    spec, whole = bound.specification, bound.frame if data is None else frames.as_frame(data)
    frames.require_columns(whole, [*names, *missing])
    if data is not None:
        check_rows(bound, whole)
    declared = {} if data is None else spec.missing
    codes = {name: [*declared.get(name, ()), *missing.get(name, ())] for name in names}
    frame = frames.select(whole, names, {name: own for name, own in codes.items() if own})
    frame.attrs[REFERENCES] = spec.reference or {}
    defining = _defining(bound)
    kept_whole = [name for name in names if {**declared, **missing}.get(name) == []]
    if data is not None:
        numeric = [name for name in names if frame[name].dtype.kind in "iuf"]
        drop_non_answers(frame, numeric, {name: [] for name in kept_whole})
    for name in names:
        copies = (own for own, values in defining.items() if _is_copy(frame[name], values))
        if source := name if name in defining and name in bound.frame else next(copies, None):
            raise ValueError(
                f"{name!r} is {'' if source == name else f'a copy of {source!r}, '}one of the "
                "responses that define the classes, so they differ in it by construction. The "
                "summary's profiles show how. Or fit the classes without it."
            )
        if name not in bound.frame or data is not None:
            frame[name] = unify(frame[name])
    if spec.unit is not None:
        frame = one_per_unit(frame, names, bound.frame[spec.unit])
    fitted_rows = np.unique(bound.individuals)
    for name in names:
        if name not in spec.modelled and name not in kept_whole:
            column = frame[name].iloc[fitted_rows]
            _screen(column, (is_amount or {}).get(name, column.dtype.kind in "iuf"))
    return frame


@dataclass(frozen=True, eq=False)
class People:
    """Fitted rows of the user's table.

    Attributes
    ----------
    position : (N,), in that table
    row : (N,), among the model's distinct rows
    design : how they were sampled; with none, each row's weight is its frequency
    """

    position: Ints
    row: Ints
    design: Design

    @classmethod
    def of(cls, bound: BoundModel, wanted: Flags) -> "People":
        """Return those who were fitted, among the ``wanted`` rows of the table.

        Those who share an intercept in the gate may share outcomes too, so groups are clusters.
        """
        if bound.groups and (group := bound.arrays.rows.group) is not None:
            row = bound.arrays.rows.of_individual[kept := wanted[bound.individuals]]
            count = bound.arrays.design.sizes[kept]
            strata = np.zeros(group.max() + 1, np.int64)
            clusters = Clusters(count.astype(float), group[row], strata, count=count)
            return cls(bound.individuals[kept], row, clusters)
        position, first, place = np.unique(
            bound.individuals, return_index=True, return_inverse=True
        )
        design = bound.arrays.design.take(first[kept := wanted[position]])
        design = replace(
            design, weight=np.bincount(place, bound.arrays.design.weight)[kept], count=None
        )
        return cls(position[kept], bound.arrays.rows.of_individual[first[kept]], design)

    def circumstances(self, bound: BoundModel) -> Floats:
        """Return what makes one person easier to classify than another of the class, (N, any).

        That is how many responses are missing, a known label, the experts' predictors, and then
        each gap, the commonest first. A unit's are means over its rows, after the log of their
        number.
        """
        seen, pattern = bound.arrays.observations, bound.arrays.rows.pattern[self.row]
        gaps: list[Floats] = [np.zeros((len(pattern), 0))]
        predictors = []
        shapes = {own.responses()[:1]: len(own.responses()) for own in bound.specification.experts}
        for family, encoded in zip(bound.arrays.experts, seen.encoded, strict=True):
            if isinstance(family, Composite):
                n = sum(shapes.pop((host.outcomes[0].response,)) for host in family.hosts)
            else:
                n = shapes.pop(next(iter(shapes)))
            responses, rest = np.split(encoded, [n], axis=1)
            gaps.append(seen.pattern_means(np.isnan(responses) * 1.0)[pattern])
            for own in (rest, rest**2) if not family.sampled_by_pymc else ():
                predictors.append(np.nan_to_num(seen.pattern_means(own)[pattern]))
        lacks = np.hstack(gaps)
        commonest = lacks[:, np.argsort(-lacks.var(axis=0), kind="stable")]
        sizes = [] if seen.members is None else [np.log(seen.members.sum(axis=1))[pattern]]
        return np.column_stack(
            [*sizes, lacks.sum(axis=1), seen.label[pattern] != UNKNOWN, *predictors, commonest]
        )
