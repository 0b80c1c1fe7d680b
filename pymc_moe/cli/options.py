"""How an option is declared in its panel of the help, and those that several commands take."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer


def _option(
    panel: str, text: str, *names: str, form: str | None = None, default: object = None
) -> Any:
    """Declare an option, with its ``text`` of help and the ``form`` that stands for its value.

    Without ``names`` it is named after its parameter. With ``default=...`` it is required. The
    result is used as that parameter's default, so its type is ``Any``.
    """
    return typer.Option(default, *names, help=text, rich_help_panel=panel, metavar=form)


in_responses = partial(_option, "Responses")
in_model = partial(_option, "Model")
in_comparing = partial(_option, "Comparing")
in_survey = partial(_option, "Survey")
in_outcomes = partial(_option, "Outcomes")
in_file = partial(_option, "File")
in_output = partial(_option, "Output")
in_sampling = partial(_option, "Sampling")

# An option that is given once, and one that may be repeated.
One = str | None
Many = list[str] | None
DataFile = Annotated[Path, typer.Argument(help="CSV, TSV, Excel, Parquet, SPSS, Stata or SAS.")]

IDENTIFIERS = in_output("Columns to copy to the memberships.", "--id", form="COLUMNS")
OVERWRITE = in_output("Replace files that are already there.", "--overwrite", default=False)
SHEET = in_file("The sheet of a workbook.")
ENCODING = in_file("Such as cp1252. Found if not given.")
SEPARATOR = in_file("Such as ';' or 'tab'. Found if not given.")
DECIMAL = in_file("'.' or ','. Found if not given.")
HEADER = in_file("Names for a file that has none.", form="COLUMNS")
WIDE = in_file(
    "A column for each item and wave, as '{name}_{wave}'. Formulas can then use wave.",
    form="PATTERN",
)
WAVES = in_file(
    "The waves from first to last, as 'pre,post'. With --wide also their times: 'bl=0,6,12'.",
    "--waves",
    form="WAVES",
)
MATCH = in_file("Where --wide's waves have different labels, go by their 'codes' or 'labels'.")
DRAWS = in_sampling("Draws that each chain keeps.", default=1000)
TUNE = in_sampling("Iterations of warm-up.", default=500)
CHAINS = in_sampling("Number of chains.", default=4)
