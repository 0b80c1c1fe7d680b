"""Write a report in the format that its file's name asks for."""

import os
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import listed
from pymc_moe.fitting.alternatives import classes_in
from pymc_moe.fitting.ranking import Fit, Selection
from pymc_moe.model.fingerprint import difference
from pymc_moe.output.report.content import Findings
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
    ".html": as_page, ".htm": as_page, ".docx": as_word, ".xlsx": as_workbook, ".tex": as_latex,
    ".md": as_markdown,
}  # fmt: skip
_NEEDS = {".docx": ("docx", "word", "python-docx"), ".xlsx": ("openpyxl", "excel")}


def check_format(suffix: str) -> None:
    """Raise unless a report can be written in this format here."""
    if suffix not in _WRITERS:
        raise ValueError(f"A report's name must end in one of {listed(_WRITERS)}, not {suffix!r}.")
    if suffix in _NEEDS:
        require_package(f"Writing {suffix} files", *_NEEDS[suffix])


def files_of(document: Document, path: Path, figures: Path | None = None) -> dict[Path, bytes]:
    """Return any ``figures`` in their folder, then the report in the format of its name."""
    found = {}
    if figures is not None:
        folder = Path(os.path.relpath(figures, path.parent)).as_posix()
        if path.suffix.lower() == ".tex" and re.search(r"[^\w ./-]", folder, re.ASCII):
            raise ValueError(f"LaTeX cannot link to figures={str(figures)!r}. Use a plainer name.")
        document = document._replace(folder=folder)
        pictures = (own for own in document.blocks() if isinstance(own, Picture))
        found = {figures / Path(own.link).name: own.figure.picture[0] for own in pictures}
    return found | {path: _WRITERS[path.suffix.lower()](document)}


def _remove_other_figures(folder: Path, current: Collection[Path]) -> None:
    """Delete the figures that an earlier report wrote to the folder, and this one has not."""
    for path in folder.glob("figure-*.png"):
        is_stale = path not in current and re.fullmatch(r"figure-\d+", path.stem)
        if is_stale and f"tEXtSoftware\0{MAKER}".encode() in path.read_bytes():
            path.unlink()


def usual_description(fit: Fit, level: float = 0.95) -> Description | None:
    """Describe the classes by the model's covariates, if there are several and it has any."""
    bound = bound_model_of(fit.model)
    if bound.arrays.n_classes == 1 or bound.panel or not bound.specification.characteristics:
        return None
    try:
        # The report itself shows the warnings.
        with treating_warnings("ignore"):
            return describe_classes(*fit, level=level)
    except ValueError as error:
        warn(f"The report has no table of the classes' covariates. {error}", DataWarning)
        return None


def _check_results(findings: Findings) -> None:
    classes, selection = list(findings.summary.shares.index), findings.selection
    bound = bound_model_of(findings.fit.model)
    if not isinstance(selection, Selection | None):
        raise TypeError(f"selection must come from select_classes, not {type(selection).__name__}.")
    fits = selection.fits.items() if selection else ()
    alike = [own.model for key, own in fits if classes_in(key) == len(classes)]
    if selection and not alike:
        raise ValueError(f"selection has no fit with {len(classes)} classes, as this model has.")
    # K may well have been chosen with another gate.
    others = (bound_model_of(model).fingerprint for model in alike)
    if alike and all(difference(bound.fingerprint[:1], own) for own in others):
        raise ValueError("selection compares models of other responses than this model's.")
    given: list[tuple[Any, Any]] = [(result, DistalOutcome) for result in findings.outcomes]
    given += [(findings.description, Description)] * (findings.description is not None)
    origin = Origin.of(*read_fit(*findings.fit))
    for result, kind in given:
        if not isinstance(result, kind):
            raise TypeError(
                "outcomes must come from distal_outcome, and description from describe_classes, "
                f"not {type(result).__name__}."
            )
        what = f"The outcome {result.outcome!r}" if kind is DistalOutcome else "The description"
        if (theirs := list(result.means.index.unique("component"))) != classes:
            raise ValueError(
                f"{what} is about the classes {listed(theirs)}, and this fit has "
                f"{listed(classes)}. Compute it from the same, named draws."
            )
        if other := origin.mismatch(result.origin):
            raise ValueError(f"{what} is not of this fit, but of {other}. Compute it again.")


def report(
    model: pm.Model,
    idata: InferenceData,
    path: str | os.PathLike[str],
    *,
    selection: Selection | None = None,
    outcomes: DistalOutcome | Iterable[DistalOutcome] = (),
    description: Description | None = None,
    reference: Any = None,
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
    path, fit = Path(path), Fit(model, idata)
    check_format(path.suffix.lower())
    check_target(path)
    check_choice((False, True), individuals=individuals)
    found = summary(model, idata, level=level, reference=reference)
    if description is None and table in (None, "covariates", "methods"):
        description = usual_description(fit, level)
    many = isinstance(outcomes, Iterable) and not isinstance(outcomes, str)
    given: list[Any] = list(outcomes) if many else [outcomes]  # type: ignore[arg-type]
    findings = Findings(fit, found, selection, description, given, individuals)
    _check_results(findings)
    document = findings.document(str(title))
    if table is not None:
        check_choice(tuple(part.name for part in document.parts), table=table)
        wanted = (table, "references") if table == "methods" else (table,)
        parts = [part._replace(figures=()) for part in document.parts if part.name in wanted]
        document = Document("", document.doubts, parts)
    files = files_of(document, path, None if figures is None else Path(figures))
    write_all(files)
    if figures is not None and table is None:
        _remove_other_figures(Path(figures), files)
