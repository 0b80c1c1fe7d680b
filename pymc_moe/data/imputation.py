"""Complete the gaps in covariates, each in a few weighted ways.

Here a row is one of the user's table, and a completion is a copy of it with its gaps filled. The
model sees the covariates as F features: a factor's dummies, or a number's normal score.

A model of the covariates gives the completions' chances. The gate's likelihood then sums over them,
which is where the responses decide among them.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_moe import limits
from pymc_moe.data.columns import Levels, numbers
from pymc_moe.data.imputed_column import N_NODES, ImputedColumn, nearest
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership import covariate_model
from pymc_moe.kernels.membership.completions import Completions, Covariates
from pymc_moe.kernels.membership.rows import distinct
from pymc_moe.validation import doubt

# The most completions that a row with several gaps gets.
_MOST_COMPLETIONS = 32
# More responses than this are reduced to their principal components.
_MOST_RESPONSES = 50
# At most so many training rows are kept, to calibrate the factors' logits.
_CALIBRATION_ROWS = 3000


def _gets_all_combinations(sizes: Sequence[int]) -> bool:
    """Return whether a row is completed in every way, given each gap's number of fillings."""
    return len(sizes) == 1 or math.prod(sizes) <= _MOST_COMPLETIONS


def _n_completions(sizes: Sequence[int]) -> int:
    """Return how many completions a row gets, given each gap's number of fillings."""
    return math.prod(sizes) if _gets_all_combinations(sizes) else _MOST_COMPLETIONS


def _latin_hypercube(n_gaps: int) -> Floats:
    """Return evenly spread points in the unit cube, (gaps, completions).

    Each axis takes every one of its strata once. Of many such hypercubes, this has the least
    correlated axes.
    """
    middles = (np.arange(_MOST_COMPLETIONS) + 0.5) / _MOST_COMPLETIONS
    candidates = np.random.default_rng(0).permuted(np.tile(middles, (500, n_gaps, 1)), axis=2)
    products = ndtri(candidates) @ ndtri(candidates).swapaxes(1, 2)
    return candidates[(products**2).sum(axis=(1, 2)).argmin()]


def _softmax(logits: Floats) -> Floats:
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _features_with_gaps(
    covariates: Sequence[ImputedColumn], frame: pd.DataFrame
) -> tuple[Floats, Ints]:
    """Return all covariates' features, (N, F), NaN in a gap; and each feature's covariate, (F,)."""
    parts = [covariate.features(frame[covariate.name]) for covariate in covariates]
    owner = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
    is_gap = frame.isna().to_numpy()[:, owner]
    return np.where(is_gap, np.nan, np.hstack(parts)), owner


class Completed(NamedTuple):
    """The M completions of some rows.

    Attributes
    ----------
    frame : M rows of covariates, with no gaps
    row : (M,), the row that each completes, in increasing order
    chance : (M,), which add up to 1 over a row's completions
    """

    frame: pd.DataFrame
    row: Ints
    chance: Floats


class _Choices(NamedTuple):
    """What M completions put in the gaps.

    Attributes
    ----------
    row : (M,), the row that each completes
    chance : (M,), which add up to 1 over a row's completions
    places : (M, covariates), each an index into that covariate's ``values``; −1 where it has no gap
    """

    row: Ints
    chance: Floats
    places: Ints


class _Conditional(NamedTuple):
    """The regression of one covariate on the known features.

    ``features @ slopes + intercepts`` gives the logits of a discrete covariate's values, (N, L).
    For any other it gives the mean of the normal score, (N, 1), whose residual has this ``sd``.
    """

    slopes: Floats
    intercepts: Floats
    sd: float = 0.0


@dataclass(frozen=True, eq=False)
class Imputer:
    """The covariates' joint distribution, from which each gap's follows given the rest of its row.

    A number's normal score is a linear regression on the known features. A factor is a multinomial
    logit on their linear discriminants.

    Attributes
    ----------
    covariates : how each column becomes features
    owner : (F,), each feature's covariate
    mean, cov : (F,) and (F, F), of the features
    sample : (n, F), some training rows' features, with the gaps at their expectations
    weight : (n,), of those rows
    """

    covariates: tuple[ImputedColumn, ...]
    owner: Ints
    mean: Floats
    cov: Floats
    sample: Floats
    weight: Floats
    _conditionals: dict[tuple[int, bytes], _Conditional] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, frame: pd.DataFrame, levels: Mapping[str, Levels], responses: Floats, weight: Floats
    ) -> "Imputer":
        """Learn from all rows of the covariates, and from their ``responses`` coded as numbers.

        Whether a covariate is missing may depend on the responses. So they join the estimation,
        which keeps it unbiased, and are then left out of the distribution.
        """
        covariates = [ImputedColumn.learn(frame[name], levels.get(name)) for name in frame]
        auxiliary = covariate_model.principal_components(responses, _MOST_RESPONSES)

        # A first fit shows where the gaps lie among each number's values, which sets its scores.
        features, owner = _features_with_gaps(covariates, frame)
        mean, cov, _ = covariate_model.with_gaps(np.hstack([features, auxiliary]), weight)
        for place, covariate in enumerate(covariates):
            if not covariate.is_discrete:
                feature = np.searchsorted(owner, place)
                column = frame[covariate.name]
                covariates[place] = covariate.rescored(
                    column, weight, mean[feature], cov[feature, feature]
                )

        features, owner = _features_with_gaps(covariates, frame)
        mean, cov, filled = covariate_model.with_gaps(np.hstack([features, auxiliary]), weight)
        n_features = len(owner)
        step = math.ceil(len(frame) / _CALIBRATION_ROWS)
        return cls(
            covariates=tuple(covariates),
            owner=owner,
            mean=mean[:n_features],
            cov=cov[:n_features, :n_features],
            sample=filled[::step, :n_features],
            weight=weight[::step],
        )

    @property
    def _names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    def _conditional(self, target: int, unknown: Flags) -> _Conditional:
        """Return the regression of the ``target`` covariate on all that are not ``unknown``."""
        key = (target, unknown.tobytes())
        if key not in self._conditionals:
            self._conditionals[key] = self._regress(target, unknown)
        return self._conditionals[key]

    def _regress(self, target: int, unknown: Flags) -> _Conditional:
        """Work out the ``target`` covariate's regression from the features' mean and covariance.

        ``unknown``, (covariates,), flags those that are no predictors, the target among them.
        """
        is_target = self.owner == target
        is_known = ~unknown[self.owner]
        slopes = np.zeros((len(self.owner), is_target.sum()))
        slopes[is_known] = np.linalg.solve(
            self.cov[np.ix_(is_known, is_known)], self.cov[is_known][:, is_target]
        )
        residual_cov = (self.cov[is_target] - slopes.T @ self.cov)[:, is_target]
        if not self.covariates[target].is_discrete:
            intercepts = self.mean[is_target] - self.mean @ slopes
            return _Conditional(slopes, intercepts, sd=residual_cov[0, 0] ** 0.5)
        # The first level has no dummy, and its logit has slopes of zero.
        discriminants = np.pad(np.linalg.solve(residual_cov, slopes.T).T, ((0, 0), (1, 0)))
        dummies = self.sample[:, is_target]
        shares = np.column_stack([1.0 - dummies.sum(axis=1), dummies])
        factor, intercepts = covariate_model.calibrate(
            self.sample @ discriminants, shares, self.weight
        )
        return _Conditional(factor * discriminants, intercepts)

    def _all_combinations(self, features: Floats, gaps: Flags) -> _Choices:
        """Complete rows, (N, F), that have the same ``gaps``, in every way.

        The gaps are filled in turn, each given those before it. At each, every completion so far
        branches into one for each level, or for each Gauss-Hermite node.
        """
        nodes, masses = np.polynomial.hermite_e.hermegauss(N_NODES)
        unknown = gaps.copy()
        row = np.arange(len(features))
        chance = np.ones(len(row))
        places = np.full((len(row), len(gaps)), -1)
        for target in np.flatnonzero(gaps).tolist():
            covariate = self.covariates[target]
            conditional = self._conditional(target, unknown)
            predictor = features @ conditional.slopes + conditional.intercepts
            branches: Ints
            if covariate.is_discrete:
                branches = np.indices(predictor.shape)[1]
                branch_chance = _softmax(predictor)
            else:
                branches = nearest(covariate.scores, predictor + conditional.sd * nodes)
                branch_chance = masses / masses.sum()
            parent = np.arange(len(row)).repeat(branches.shape[1])
            row = row[parent]
            chance = (chance[:, None] * branch_chance).ravel()
            places = places[parent]
            places[:, target] = branches.ravel()
            features = features[parent]
            features[:, self.owner == target] = covariate.features_of(branches.ravel())
            unknown[target] = False
        return _Choices(row, chance, places)

    def _some_combinations(self, features: Floats, gaps: Flags) -> _Choices:
        """Complete rows, (N, F), that have the same ``gaps``, in a few equally likely ways.

        The gaps are filled in turn, each given those before it, at the quantiles that its axis of
        a Latin hypercube gives.
        """
        targets = np.flatnonzero(gaps).tolist()
        unknown = gaps.copy()
        row = np.arange(len(features)).repeat(_MOST_COMPLETIONS)
        features = features[row]
        places = np.full((len(row), len(gaps)), -1)
        for target, axis in zip(targets, _latin_hypercube(len(targets)), strict=True):
            covariate = self.covariates[target]
            conditional = self._conditional(target, unknown)
            predictor = features @ conditional.slopes + conditional.intercepts
            chosen: Ints
            if covariate.is_discrete:
                quantile = np.resize(axis, len(row))[:, None]
                cumulative = _softmax(predictor).cumsum(axis=1)[:, :-1]
                chosen = (cumulative < quantile).sum(axis=1)
            else:
                z = np.resize(ndtri(axis), len(row))
                chosen = nearest(covariate.scores, predictor[:, 0] + conditional.sd * z)
            places[:, target] = chosen
            features[:, self.owner == target] = covariate.features_of(chosen)
            unknown[target] = False
        return _Choices(row, np.full(len(row), 1.0 / _MOST_COMPLETIONS), places)

    def _sizes(self, gaps: Flags) -> list[int]:
        """Return the number of completions of each covariate that has a gap."""
        return [self.covariates[target].n_completions for target in np.flatnonzero(gaps)]

    def _choose(self, frame: pd.DataFrame, n_columns: int) -> _Choices:
        """Return every row's completions, one pattern of gaps after another."""
        gaps = frame.isna().to_numpy()
        first_rows, pattern_of_row = distinct(gaps.T.astype(float))
        patterns = gaps[first_rows]
        per_row = [_n_completions(self._sizes(pattern)) for pattern in patterns]
        limits.check_memory(
            3.0 * float(np.bincount(pattern_of_row) @ per_row) * max(n_columns, len(self.owner)),
            "The completed rows",
            "Use fewer covariates with gaps, or fewer levels in them.",
        )
        features = np.hstack([column.features(frame[column.name]) for column in self.covariates])
        parts = []
        for number, pattern in enumerate(patterns):
            rows = np.flatnonzero(pattern_of_row == number)
            if _gets_all_combinations(self._sizes(pattern)):
                part = self._all_combinations(features[rows], pattern)
            else:
                part = self._some_combinations(features[rows], pattern)
            parts.append(part._replace(row=rows[part.row]))
        return _Choices(
            row=np.concatenate([part.row for part in parts]),
            chance=np.concatenate([part.chance for part in parts]),
            places=np.concatenate([part.places for part in parts]),
        )

    def complete(self, frame: pd.DataFrame, n_columns: int = 0) -> Completed:
        """Return every row's completions. A row with no gap has one, itself.

        Raise if their model matrix, with ``n_columns`` columns, would not fit in memory.
        """
        frame = frame.reindex(columns=self._names)
        choices = self._choose(frame, n_columns)
        # Completions that came out alike become one.
        kept, merged_into = distinct(choices.places.T.astype(float), choices.row)
        row = choices.row[kept]
        chance = np.bincount(merged_into, choices.chance).astype(float)
        columns = {}
        for covariate, places in zip(self.covariates, choices.places[kept].T, strict=True):
            column = frame[covariate.name]
            known = column.to_numpy(object) if covariate.levels else numbers(column)
            columns[covariate.name] = np.where(places < 0, known[row], covariate.values[places])
        return Completed(pd.DataFrame(columns), row, chance)

    def code(
        self, matrix: ModelMatrix, frame: pd.DataFrame, direct: Callable[[pd.DataFrame], Floats]
    ) -> Covariates:
        """Return the model matrix of rows that may have gaps, with those rows' completions.

        A row with a gap gets its completions' average. ``direct`` takes M completed rows, and gives
        the Q model columns that act directly on the responses, (M, Q).
        """
        frame = frame.reindex(columns=self._names)
        has_gap = frame.isna().any(axis=1).to_numpy()
        if not has_gap.any():
            return Covariates(matrix.of(frame))
        # Equal rows share their completions.
        codes = [pd.factorize(frame[name][has_gap])[0] for name in frame]
        first_rows, distinct_row = distinct(np.array(codes, dtype=float))
        completed = self.complete(frame[has_gap].iloc[first_rows], len(matrix.names))
        starts = np.searchsorted(completed.row, np.arange(len(first_rows) + 1))
        completions = Completions(
            matrix.of(completed.frame), completed.chance, starts, direct(completed.frame)
        )
        x = np.empty((len(matrix.names), len(frame)))
        x[:, has_gap] = completions.average(completions.x)[:, distinct_row]
        if not has_gap.all():
            x[:, ~has_gap] = matrix.of(frame[~has_gap])
        gap = np.full(len(frame), -1)
        gap[has_gap] = distinct_row
        return Covariates(x, gap, completions)


def stand_ins(frame: pd.DataFrame) -> pd.DataFrame:
    """Fill each gap from its column's own values, so that codings can be learnt from all rows."""
    filled = frame.copy()
    for name in frame:
        gaps = frame[name].isna().to_numpy()
        if gaps.all():
            raise ValueError(f"Column {name!r} has no values to impute from. Leave it out.")
        if gaps.mean() > 0.8:
            doubt(
                f"Column {name!r} is missing in {gaps.mean():.0%} of the rows. Its effect rests on "
                f"{rows_text(int((~gaps).sum()))} and on the model of the covariates, so its "
                "interval may be too narrow. Consider leaving it out."
            )
        present = np.flatnonzero(~gaps)
        source = np.arange(len(frame))
        source[gaps] = present[np.linspace(0, len(present) - 1, gaps.sum()).astype(int)]
        filled[name] = frame[name].iloc[source].set_axis(frame.index).infer_objects()
    return filled


def _levels_without(column: pd.Series, is_seen: Flags) -> list[object]:
    """Return a column's levels in which no row ``is_seen``, though they have too many for chance.

    ``is_seen``, (N,), flags the rows in which another covariate has a value.
    """
    codes, values = pd.factorize(column)
    # A gap has the code −1, whose count is left out.
    n_rows = np.bincount(codes + 1)[1:]
    n_seen = np.bincount(codes + 1, is_seen)[1:]
    log_chance_of_none = n_rows * np.log1p(-is_seen.mean())
    return list(values[(n_seen == 0) & (n_rows >= 10) & (log_chance_of_none < -10)])


def warn_of_unseen(frame: pd.DataFrame, levels: Mapping[str, Levels]) -> None:
    """Warn of a covariate that nobody has in some level of another, or together with it."""
    seen = frame.notna()
    for name in seen.columns[~seen.all()]:
        is_seen = seen[name].to_numpy()
        for other in frame.columns.drop(name):
            where = ""
            if other in levels or frame[other].nunique() == 2:
                if empty_levels := _levels_without(frame[other], is_seen):
                    where = f"where {other!r} is {listed(empty_levels)}"
            # The names' order reports each pair once.
            elif name < other and not seen[other][is_seen].any():
                where = f"together with {other!r}"
            if where:
                doubt(
                    f"Column {name!r} is never seen {where}, so it is imputed there as if it were "
                    f"unrelated to {other!r}. If it is related, the effect of {other!r} takes up "
                    "part of its own, and cannot be trusted. Leave one of the two out, or fit "
                    "only the rows that were asked both."
                )
