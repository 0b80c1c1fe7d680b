"""The fitted individuals, and the user's further columns about them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.censoring import settle_limits
from pymc_moe.data.labels import categories, value_labels
from pymc_moe.data.model_matrix import REFERENCES
from pymc_moe.data.new_rows import n_different, select_as_fitted
from pymc_moe.data.non_answers import is_inapplicable, non_answers
from pymc_moe.data.screening import refuse_codes, screen
from pymc_moe.data.spelling import unify
from pymc_moe.data.units import one_per_unit
from pymc_moe.data.wording import listed, plain, rows_text
from pymc_moe.designs.base import Design
from pymc_moe.designs.clusters import Clusters
from pymc_moe.experts.protocols import is_sampled_by_pymc, plain_parts
from pymc_moe.experts.regression.families import limits_of
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.model.reading import drop_non_answers
from pymc_moe.own_models import user_part

_ADVICE = "Pass the data that the model was built from, with all of its rows in the same order."


def check_rows(bound: BoundModel, whole: pd.DataFrame) -> None:
    """Raise unless the user's table, ``whole``, has the fitted rows in their order.

    The columns that it shares with the fit must agree. If it lacks some, so must its index.
    """
    fitted = bound.frame
    spec = bound.specification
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
        n = n_different(shared[name], fitted[name], name in spec.identifiers)
        if n:
            raise ValueError(
                f"These are not the fitted rows: {name!r} differs in {rows_text(n)}. {_ADVICE}"
            )
    has_all = len(shared.columns) == len(fitted.columns) > 0
    if not (has_all or np.array_equal(whole.index.map(str), fitted.index.map(str))):
        raise ValueError(f"These are not the fitted rows: the index differs. {_ADVICE}")


def _defining(bound: BoundModel) -> dict[str, pd.Series]:
    """Return by name the columns that define the classes.

    They are the responses and the labels, and in a model of the user's own its observed values.
    """
    spec = bound.specification
    frame = bound.frame
    columns = {name: frame[name] for name in frame if name in (*spec.responses, spec.labels)}
    for name, values in user_part.observed_values(bound.arrays).items():
        if values.shape[:1] != (len(frame),):
            continue
        by_column = values.reshape(len(frame), -1).T
        for j, column in enumerate(by_column):
            label = f"{name}[:, {j}]" if len(by_column) > 1 else name
            columns[label] = pd.Series(column)
    return columns


def _is_copy(column: pd.Series, other: pd.Series) -> bool:
    """Return whether two columns are the same, or the one a rescaling of the other."""
    if column.dtype.kind not in "biuf" or other.dtype.kind not in "biuf":
        return bool(np.array_equal(pd.factorize(column)[0], pd.factorize(other)[0]))
    if column.array.equals(other.array):
        return True
    pair = np.array([series.to_numpy(float, na_value=np.nan) for series in (column, other)])
    pair = pair[:, ~np.isnan(pair).any(axis=0)]
    is_varied = pair.shape[1] > 20 and np.ptp(pair, axis=1).all()
    return bool(is_varied and np.corrcoef(pair)[0, 1] ** 2 > 1 - 1e-9)


def _refuse_defining(
    bound: BoundModel, name: str, column: pd.Series, defining: Mapping[str, pd.Series]
) -> None:
    """Raise if a column is one of those ``defining`` the classes, or a copy of one."""
    if name in defining and name in bound.frame:
        source = name
    else:
        copied = (other for other, values in defining.items() if _is_copy(column, values))
        source = next(copied, "")
    if source:
        copy_of = "" if source == name else f"a copy of {source!r}, "
        raise ValueError(
            f"{name!r} is {copy_of}one of the responses that define the classes, so they differ in "
            "it by construction. The summary's profiles show how. Or fit the classes without it."
        )


def _screen(column: pd.Series, is_amount: bool) -> None:
    """Raise if an amount surely has a code for no answer, and warn of what is only doubtful."""
    if is_amount:
        refuse_codes(column)
    screen(column, is_amount)


def _with_non_answers_last(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column of events, with non-answers such as "Don't know" as its last categories.

    In that form ``drop_non_answers`` can find them. A numeric column is returned as it is. Raise if
    an answer may mean that there was no event, as "not applicable" does for a cause of death.
    """
    column = frame[name]
    values = list(column.dropna().unique())
    is_numeric = pd.api.types.is_numeric_dtype(column)
    answers = values
    if is_numeric:
        answers = [label for label in value_labels(frame, name) if label.code in values]
    doubtful = [answer for answer in answers if is_inapplicable(answer)]
    if doubtful:
        codes = [plain(getattr(answer, "code", answer)) for answer in doubtful]
        raise ValueError(
            f"Column {name!r} has {listed(doubtful)}, which may mean that there was no event. If "
            f"so, give missing={{{name!r}: []}}. To leave those rows out, give "
            f"missing={{{name!r}: {codes}}}."
        )
    if is_numeric:
        return column
    unanswered = [value for value in values if non_answers([value])]
    if not unanswered:
        return column
    answered = [value for value in values if value not in unanswered]
    ordered = pd.Categorical(column.astype(object), categories([*answered, *unanswered]))
    return pd.Series(ordered, column.index, name=name)


def columns_of(
    bound: BoundModel,
    data: Any,
    names: Sequence[str],
    missing: Mapping[str, list[Hashable]],
    is_amount: Mapping[str, bool] | None = None,
    scales_of: Callable[[pd.DataFrame], list[str]] | None = None,
    events: Sequence[str] = (),
) -> pd.DataFrame:
    """Return columns of the fitted table's rows, from ``data`` or with None the model's own.

    The columns that the model lacks are screened for doubtful values. One counts as an amount if it
    holds numbers, unless ``is_amount`` says otherwise. One whose codes for no answer, in
    ``missing``, are an empty list is not screened.

    Answers such as "Don't know" become gaps in numbers and amounts, in the columns that
    ``scales_of`` finds among the selected ones, and in the ``events``, which say what happened.
    """
    bound.arrays.latent.require_one_class("Comparing the classes in other columns")
    spec = bound.specification
    whole = bound.frame if data is None else frames.as_frame(data)
    frames.require_columns(whole, [*names, *missing])
    if data is not None:
        check_rows(bound, whole)
    declared = {} if data is None else spec.missing
    codes = {name: [*declared.get(name, ()), *missing.get(name, ())] for name in names}
    frame = frames.select(whole, names, {name: codes[name] for name in names if codes[name]})
    frame.attrs[REFERENCES] = spec.reference or {}
    defining = _defining(bound)
    stated = {**declared, **missing}
    kept_whole = [name for name in names if stated.get(name) == []]
    is_amount = is_amount or {}
    if data is not None:
        for name in events:
            if name not in kept_whole:
                frame[name] = _with_non_answers_last(frame, name)
        scales = [name for name in names if frame[name].dtype.kind in "iuf" or is_amount.get(name)]
        if scales_of:
            scales += scales_of(frame)
        drop_non_answers(frame, [*scales, *events], {name: [] for name in kept_whole})
    for name in names:
        _refuse_defining(bound, name, frame[name], defining)
        if name not in bound.frame or data is not None:
            frame[name] = unify(frame[name])
    if spec.unit is not None:
        frame = one_per_unit(frame, names, bound.frame[spec.unit])
    fitted_rows = np.unique(bound.individuals)
    for name in names:
        if name not in spec.modelled and name not in kept_whole:
            column = frame[name].iloc[fitted_rows]
            _screen(column, is_amount.get(name, column.dtype.kind in "iuf"))
    return frame


@dataclass(frozen=True, eq=False)
class People:
    """N of the fitted individuals, as rows of the user's table.

    Attributes
    ----------
    position : (N,), where each is in that table
    row : (N,), each one's distinct row in the model, which those with the same data share
    design : how they were sampled; with no survey, each row's weight is its frequency
    """

    position: Ints
    row: Ints
    design: Design

    @classmethod
    def of(cls, bound: BoundModel, wanted: Flags) -> "People":
        """Return those who were fitted, among the ``wanted`` rows of the table.

        People who share a term of the gate, such as a group's intercept, may be alike in their
        outcomes too. So they are treated as a cluster.
        """
        arrays = bound.arrays
        cluster = arrays.gate.clusters(arrays.rows)
        if cluster is not None:
            kept = wanted[bound.individuals]
            row = arrays.rows.of_individual[kept]
            count = arrays.design.sizes[kept]
            one_stratum = np.zeros(cluster.max() + 1, np.int64)
            clusters = Clusters(count.astype(float), cluster[row], one_stratum, count=count)
            return cls(bound.individuals[kept], row, clusters)
        # Individuals who come from one row of the table are taken together, with their weights.
        position, first, place = np.unique(
            bound.individuals, return_index=True, return_inverse=True
        )
        kept = wanted[position]
        weight = np.bincount(place, arrays.design.weight)[kept].astype(float)
        design = replace(arrays.design.take(first[kept]), weight=weight, count=None)
        return cls(position[kept], arrays.rows.of_individual[first[kept]], design)

    def circumstances(self, bound: BoundModel) -> Floats:
        """Return what makes one person easier to classify than another of the class, (N, any).

        The columns are the number of missing responses, whether the label is known, the experts'
        predictors and their squares, and then whether each response is missing, the most variable
        first. For a unit they are means over its rows, and the log of its number of rows comes
        before them all.
        """
        observations = bound.arrays.observations
        pattern = bound.arrays.rows.pattern[self.row]
        # How many responses each declared family has, keyed by its first response. One bound family
        # may join several declared ones, and the loop removes each entry as it uses it.
        n_responses_of = {
            family.responses()[:1]: len(family.responses())
            for family in bound.specification.experts
        }
        gaps: list[Floats] = [np.zeros((len(pattern), 0))]
        predictors = []
        for family, encoded in zip(bound.arrays.experts, observations.encoded, strict=True):
            parts = [part for part, _ in plain_parts(family)]
            if len(parts) > 1:
                keys = [(part.outcomes[0].response,) for part in parts]
            else:
                keys = [next(iter(n_responses_of))]
            n_responses = sum(n_responses_of.pop(key) for key in keys)
            responses, covariates = np.split(encoded, [n_responses], axis=1)
            gaps.append(observations.pattern_means(np.isnan(responses).astype(float))[pattern])
            if not is_sampled_by_pymc(family):
                for values in (covariates, covariates**2):
                    predictors.append(np.nan_to_num(observations.pattern_means(values)[pattern]))
        is_missing = np.hstack(gaps)

        columns = []
        if observations.members is not None:
            columns.append(np.log(observations.members.sum(axis=1))[pattern])
        columns.append(is_missing.sum(axis=1))
        columns.append(observations.label[pattern] != UNKNOWN)
        columns.extend(predictors)
        columns.append(is_missing[:, np.argsort(-is_missing.var(axis=0), kind="stable")])
        return np.column_stack(columns)
