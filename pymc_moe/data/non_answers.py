"""Labels such as "Don't know", which a file has not declared missing."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_moe.data.labels import value_labels
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.validation import doubt

# These mean no answer wherever they stand on a scale.
_SURELY = re.compile(
    r"(i )?(do ?nt|do not|does ?nt|does not|did not) (know|remember|recall|understand|apply)"
    r"( .*)?|dk|ref|refusal|refused?( to \w+| answer)?|declined( to \w+)?"
    r"|no (answer|response|reply|data)( given)?|non ?response|unanswered|skip(ped)?( on web)?"
    r"|(legitimate|valid|logical) skip|(system |item )?missing( data| values?)?|iap|inap"
    r"|inapplicable|not (applicable|asked|answered|ascertained|stated|reported|in universe)( .*)?"
    r"|(prefer|rather|would rather|i prefer|id rather) not( to)? (say|answer)|niu"
    r"|(cant|cannot|can not) (choose|say)|have ?nt heard( enough)?( .*)?"
    r"|no sabe|no (contesta|responde)|ns|nc|nao (sabe|respondeu)|ne (sait|sais) pas|nsp|refus"
    r"|sans reponse|weiss nicht|keine angabe|verweigert|trifft nicht zu|non (so|sa|risponde)"
    r"|weet niet|geen antwoord"
)
# These mean no answer only at an end of a scale. Inside it they are its middle.
_AT_AN_END = re.compile(r"no opinion|not sure|unsure|undecided|unknown|na|hard to say")
# These say that a question was not put, which may follow from a true answer to another.
_NOT_PUT = re.compile(r".*(appl[yi]|skip|universe|not asked|trifft nicht).*|iap|inap|niu|na")

# In a column of known classes, these mean that the class is not known. Other non-answers, such as
# "NC" or "declined", can well name a class.
_UNLABELLED = re.compile(
    r"(un|not )(known|labell?ed|classified|assigned|recorded|asked|answered|stated|applicable)"
    r"|(do ?nt|do not) know|no (answer|label|data)|(system )?missing( data| values?)?|na|nan|null"
)


def _first_phrase(label: object) -> str:
    """Return a label's first alternative, without a code in front, accents or punctuation."""
    wording = getattr(label, "wording", str(label))
    text = unicodedata.normalize("NFKD", wording.casefold().replace("n/a", "na"))
    text = re.sub(r"^\W*-?\d+\b", "", text)
    for alternative in re.split(r"[/,;:()\[\]]| - | or ", text):
        if words := re.sub(r"[^\w ]", "", alternative).split():
            return " ".join(words)
    return ""


def non_answers(labels: Sequence[Any]) -> list[Any]:
    """Return those of a scale's labels, given in order, that mean no answer.

    >>> non_answers(["-9. Refused", "Agree", "Not sure", "No, refused it", "Don’t know / NA"])
    ['-9. Refused', 'Don’t know / NA']
    """
    phrases = list(map(_first_phrase, labels))
    is_off = [bool(_SURELY.fullmatch(phrase)) for phrase in phrases]
    # Go inwards from either end, as far as the first real answer.
    for places in (range(len(labels)), reversed(range(len(labels)))):
        for place in places:
            is_off[place] |= bool(_AT_AN_END.fullmatch(phrases[place]))
            if not is_off[place]:
                break
    return [label for label, flag in zip(labels, is_off, strict=True) if flag]


def is_no_class(label: object) -> bool:
    """Return whether a label of known classes reads as if the class were not known.

    >>> [is_no_class(label) for label in ("Unknown", "not labelled", "?", "None", "NC")]
    [True, True, True, False, False]
    """
    return str(label).strip() in ("?", ".") or bool(_UNLABELLED.fullmatch(_first_phrase(label)))


def is_inapplicable(label: object) -> bool:
    """Return whether a label is a non-answer that says that the question did not apply.

    >>> is_inapplicable("Not applicable"), is_inapplicable("Don't know"), is_inapplicable("Apply")
    (True, False, False)
    """
    return bool(non_answers([label]) and _NOT_PUT.fullmatch(_first_phrase(label)))


def off_the_scale(frame: pd.DataFrame, name: str) -> list[Any]:
    """Return the codes of a scale's or an amount's non-answers, and say that they are left out."""
    column = frame[name]
    if column.dtype == "category":
        off_scale = non_answers(list(column.cat.categories))
        n_rows = int(column.isin(off_scale).sum())
    elif labels := {label.code: label for label in value_labels(frame, name)}:
        off_scale = non_answers(
            [labels.get(value, "") for value in sorted(column.dropna().unique())]
        )
        n_rows = int(column.isin([label.code for label in off_scale]).sum())
    else:
        return []
    codes = [getattr(label, "code", label) for label in off_scale]
    if n_rows:
        doubt(
            f"Column {name!r} has {listed(off_scale)} in {rows_text(n_rows)}. That is no point of "
            "its scale, and is read as missing. To confirm that, give "
            f"missing={{{name!r}: {codes}}}; to keep every value, missing={{{name!r}: []}}."
        )
    return codes
