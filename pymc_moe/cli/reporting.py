"""What ``fit`` is asked to tell of a fit: the options that need no new sampling."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from pymc_moe.cli.arguments import Outcome
from pymc_moe.data.frames import require_columns, variable_labels
from pymc_moe.data.wording import joined
from pymc_moe.fitting.alternatives import Key, classes_in, in_words
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.ranking import Selection
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.report.content import Content
from pymc_moe.output.report.write import check_format, usual_description
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.distal.description import Description, describe_classes, read_variables
from pymc_moe.results.distal.outcome import distal_outcome
from pymc_moe.results.distal.question import Question
from pymc_moe.results.naming import check_names
from pymc_moe.results.summaries import summary
from pymc_moe.validation import treating_warnings

# A column with more values than this is no factor, so no message names them without quotes.
_MOST_ANSWERS = 1000


@dataclass(frozen=True, eq=False)
class Reporting:
    """The data, and the options that change only what is told of the fit.

    Attributes
    ----------
    data : the table that was read
    identifiers : its columns to copy to the memberships
    outcomes : to compare the classes in
    slopes : whether those of an outcome's covariates are "common", or by "class"
    names : of the classes
    formats : of further reports, such as "docx"
    described : further columns for the table of the sample
    chosen : the model to report, or None for the best
    n_replicates : of the bootstrap likelihood ratio test, or 0 for no test
    individuals : whether the report may show what rests on very few individuals
    """

    data: pd.DataFrame
    identifiers: Sequence[str] = ()
    outcomes: Sequence[Outcome] = ()
    slopes: str | None = None
    names: Sequence[str] = ()
    formats: Sequence[str] = ()
    described: Sequence[str] = ()
    chosen: Key | None = None
    n_replicates: int = 0
    individuals: bool = False

    def users_texts(self) -> Iterator[object]:
        """Yield what a message may name without quotes: classes, columns, labels and answers."""
        yield from self.names
        yield from self.data.columns
        yield from variable_labels(self.data).values()
        for _, column in self.data.select_dtypes(exclude="number").items():
            yield from column.dropna().unique()[:_MOST_ANSWERS]

    def check(self, models: Mapping[Key, BoundModel]) -> None:
        """Raise now whatever would be raised after these models were fitted."""
        require_columns(self.data, self.identifiers)
        check_names(list(self.names))
        if self.chosen is not None and self.chosen not in models:
            raise ValueError(
                f"--choose must be one of the models, not {in_words(self.chosen)}. They are "
                f"{joined(list(map(in_words, models)))}."
            )
        if self.names:
            self._check_number_of_names(models)
        largest = models[max(models, key=classes_in)]
        if self.described:
            with treating_warnings("ignore"):
                names = [*largest.specification.characteristics, *self.described]
                read_variables(largest, self.data, list(dict.fromkeys(names)))
        for name in self.formats:
            check_format(f".{name}")
        for outcome in self.outcomes:
            Question.read(largest, self.data, outcome.formula, outcome.kind, self.slopes, None)

    def _check_number_of_names(self, models: Mapping[Key, BoundModel]) -> None:
        n_names = len(self.names)
        if self.chosen is None:
            if n_names not in map(classes_in, models):
                raise ValueError(f"--names has {n_names} names, which is none of --classes.")
        elif n_names != classes_in(self.chosen):
            raise ValueError(f"--names has {n_names} names, which is not the number of --choose.")

    def content(self, fit: Fit, selection: Selection | None) -> Content:
        """Compute all that the report is to tell of a fit."""
        model, idata = fit
        # The outcomes' warnings are printed with the results.
        with treating_warnings("ignore"):
            outcomes = [
                distal_outcome(model, idata, self.data, formula, kind=kind, slopes=self.slopes)
                for formula, kind in self.outcomes
            ]
        return Content(
            fit=fit,
            selection=selection,
            outcomes=outcomes,
            description=self._description(fit),
            summary=summary(model, idata),
            individuals=self.individuals,
        )

    def _description(self, fit: Fit) -> Description | None:
        """Describe the classes by the model's covariates and any further columns."""
        if not self.described:
            return usual_description(fit)
        columns = [*bound_model_of(fit.model).specification.characteristics, *self.described]
        with treating_warnings("ignore"):
            return describe_classes(fit.model, fit.idata, self.data, columns)
