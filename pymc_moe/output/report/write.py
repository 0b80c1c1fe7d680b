"""Write a report in the format that its file's name asks for."""

import os
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import cast

import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import listed
from pymc_moe.fitting.alternatives import classes_in
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.ranking import Selection
from pymc_moe.model.fingerprint import difference
from pymc_moe.output.report.content import Content
from pymc_moe.output.report.document import MAKER, Document, Picture
from pymc_moe.output.report.latex import as_latex
from pymc_moe.output.report.markdown import as_markdown
from pymc_moe.output.report.page import as_page
from pymc_moe.output.report.word import as_word
from pymc_moe.output.report.workbook import as_workbook
from pymc_moe.output.saved.atomic import check_target, write_all
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.distal.description import Description, describe_classes
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.draws import read_fit
from pymc_moe.results.origin import Origin
from pymc_moe.results.summaries import summary
from pymc_moe.validation import DataWarning, check_choice, require_package, treating_warnings, warn

_WRITERS: dict[str, Callable[[Document], bytes]] = {
    ".html": as_page,
    ".htm": as_page,
    ".docx": as_word,
    ".xlsx": as_workbook,
    ".tex": as_latex,
    ".md": as_markdown,
}


def check_format(suffix: str) -> None:
    """Raise unless a report can be written in this format, with the packages that are installed."""
    if suffix not in _WRITERS:
        raise ValueError(f"A report's name must end in one of {listed(_WRITERS)}, not {suffix!r}.")
    if suffix == ".docx":
        require_package("Writing .docx files", module="docx", extra="word", package="python-docx")
    elif suffix == ".xlsx":
        require_package("Writing .xlsx files", module="openpyxl", extra="excel")


def files_of(document: Document, path: Path, figures: Path | None = None) -> dict[Path, bytes]:
    """Return the contents of each file of a report, by its path.

    If a folder for ``figures`` is given, their files come first. The report itself is at ``path``,
    in the format of its suffix.
    """
    suffix = path.suffix.lower()
    files = {}
    if figures is not None:
        folder = Path(os.path.relpath(figures, path.parent)).as_posix()
        if suffix == ".tex" and re.search(r"[^\w ./-]", folder, re.ASCII):
            raise ValueError(f"LaTeX cannot link to figures={str(figures)!r}. Use a plainer name.")
        document = document._replace(folder=folder)
        for block in document.blocks():
            if isinstance(block, Picture):
                files[figures / Path(block.link).name] = block.figure.image.png
    files[path] = _WRITERS[suffix](document)
    return files


def _remove_other_figures(folder: Path, current: Collection[Path]) -> None:
    """Delete the figures that an earlier report wrote to the folder, and this one has not."""
    # The chunk of a PNG that names its software. A user's own file of such a name lacks it.
    signature = f"tEXtSoftware\0{MAKER}".encode()
    for path in folder.glob("figure-*.png"):
        is_stale = path not in current and re.fullmatch(r"figure-\d+", path.stem)
        if is_stale and signature in path.read_bytes():
            path.unlink()


def usual_description(fit: Fit, level: float = 0.95) -> Description | None:
    """Describe the classes by the model's covariates.

    Return None if there is only one class, if classes change over time, or with no covariates.
    """
    bound = bound_model_of(fit.model)
    has_classes_to_compare = bound.arrays.n_classes > 1 and bound.arrays.latent.keeps_class
    if not has_classes_to_compare or not bound.specification.characteristics:
        return None
    try:
        # The report itself shows the warnings.
        with treating_warnings("ignore"):
            return describe_classes(fit.model, fit.idata, level=level)
    except ValueError as error:
        warn(f"The report has no table of the classes' covariates. {error}", DataWarning)
        return None


def _check_selection(content: Content) -> None:
    """Raise unless any selection has a model of the fit's responses and number of classes."""
    selection = content.selection
    if selection is None:
        return
    if not isinstance(selection, Selection):
        raise TypeError(f"selection must come from select_classes, not {type(selection).__name__}.")
    n_classes = len(content.summary.shares)
    models = [selection.fits.bound(key) for key in selection.fits if classes_in(key) == n_classes]
    if not models:
        raise ValueError(f"selection has no fit with {n_classes} classes, as this model has.")
    # Only the responses are compared, as K may well have been chosen with another gate.
    responses = bound_model_of(content.fit.model).fingerprint[:1]
    if all(difference(responses, model.fingerprint) for model in models):
        raise ValueError("selection compares models of other responses than this model's.")


def _check_outcomes_and_description(content: Content) -> None:
    """Raise unless the outcomes and the description have the right types, and are of this fit."""
    classes = list(content.summary.shares.index)
    bound, draws = read_fit(content.fit.model, content.fit.idata)
    origin = Origin.of(bound, draws)

    def check_type(result: object, expected: type) -> None:
        if not isinstance(result, expected):
            raise TypeError(
                "outcomes must come from distal_outcome, and description from describe_classes, "
                f"not {type(result).__name__}."
            )

    def check_origin(result: DistalOutcome | Description, subject: str) -> None:
        its_classes = list(result.means.index.unique("component"))
        if its_classes != classes:
            raise ValueError(
                f"{subject} is about the classes {listed(its_classes)}, and this fit has "
                f"{listed(classes)}. Compute it from the same, named draws."
            )
        if other := origin.mismatch(result.origin):
            raise ValueError(f"{subject} is not of this fit, but of {other}. Compute it again.")

    for outcome in content.outcomes:
        check_type(outcome, DistalOutcome)
        check_origin(outcome, f"The outcome {outcome.outcome!r}")
    if content.description is not None:
        check_type(content.description, Description)
        check_origin(content.description, "The description")


def _excerpt(document: Document, table: str) -> Document:
    """Return the warnings and one part, without its figures. The methods keep their references."""
    check_choice(tuple(part.name for part in document.parts), table=table)
    names = ["methods", "references"] if table == "methods" else [table]
    parts = [part._replace(figures=()) for part in document.parts if part.name in names]
    return Document(title="", warnings=document.warnings, parts=parts)


def report(
    model: pm.Model,
    idata: InferenceData,
    path: str | os.PathLike[str],
    *,
    selection: Selection | None = None,
    outcomes: DistalOutcome | Iterable[DistalOutcome] = (),
    description: Description | None = None,
    reference: int | str | None = None,
    level: float = 0.95,
    title: str = "Latent classes",
    table: str | None = None,
    figures: str | os.PathLike[str] | None = None,
    individuals: bool = False,
) -> None:
    """Write a fit's findings, warnings, numbered tables and figures, and methods to one file.

    An existing file is replaced only once the new one is whole.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    path : path
        Ends in .html, .docx (which needs the extra "word"), .xlsx ("excel"), .tex or .md. The first
        two hold their figures. A workbook has the numbers unrounded.
    selection : optional
        From :func:`select_classes`.
    outcomes : optional
        One or more results of :func:`distal_outcome`.
    description : optional
        From :func:`describe_classes`, in place of the table of the model's own covariates.
    reference, level
        As in :func:`summary`.
    title : str
    table : str, optional
        Write only this part: "number of classes", "classes", "covariates", "terms",
        "selected odds", "odds", "outcome 1", "outcome 1 differences", "outcome 1 regression",
        "classification" or "methods".
    figures : path, optional
        A folder to write each figure to, as ``figure-1.png`` and so on. LaTeX and Markdown link to
        these files, and without them have no figures. An earlier report's further figures are
        removed.
    individuals : bool
        Let the report show individuals: some of their own trajectories, and the estimates of a
        class of fewer than five.
    """
    path = Path(path)
    check_format(path.suffix.lower())
    check_target(path)
    check_choice((False, True), individuals=individuals)

    fit = Fit(model, idata)
    fit_summary = summary(model, idata, level=level, reference=reference)
    if description is None and table in (None, "covariates", "methods"):
        description = usual_description(fit, level)
    # One outcome becomes a list. So does a string, which the check then refuses as a whole.
    if not isinstance(outcomes, Iterable) or isinstance(outcomes, str):
        outcomes = [cast(DistalOutcome, outcomes)]
    content = Content(fit, fit_summary, selection, description, list(outcomes), individuals)
    _check_selection(content)
    _check_outcomes_and_description(content)

    document = content.document(str(title))
    if table is not None:
        document = _excerpt(document, table)
    folder = None if figures is None else Path(figures)
    files = files_of(document, path, folder)
    write_all(files)
    if folder is not None and table is None:
        _remove_other_figures(folder, files)
