"""Escape any text for LaTeX, so that pdflatex sets it with no further package."""

import re
import unicodedata

from pymc_moe.output.report.document import printable

# A word with more letters than this may break across lines.
LONGEST_WORD = 24

# Signs that only maths mode has, with their commands.
_MATHS = {
    "α": "alpha",
    "β": "beta",
    "γ": "gamma",
    "δ": "delta",
    "ε": "varepsilon",
    "ζ": "zeta",
    "η": "eta",
    "θ": "theta",
    "ι": "iota",
    "κ": "kappa",
    "λ": "lambda",
    "μ": "mu",
    "ν": "nu",
    "ξ": "xi",
    "π": "pi",
    "ρ": "rho",
    "ς": "varsigma",
    "σ": "sigma",
    "τ": "tau",
    "υ": "upsilon",
    "φ": "varphi",
    "χ": "chi",
    "ψ": "psi",
    "ω": "omega",
    "Γ": "Gamma",
    "Δ": "Delta",
    "Θ": "Theta",
    "Λ": "Lambda",
    "Ξ": "Xi",
    "Π": "Pi",
    "Σ": "Sigma",
    "Υ": "Upsilon",
    "Φ": "Phi",
    "Ψ": "Psi",
    "Ω": "Omega",
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
    "√": "surd",
    "∑": "sum",
    "∈": "in",
    "∝": "propto",
    "→": "rightarrow",
    "←": "leftarrow",
    "↔": "leftrightarrow",
    "↑": "uparrow",
    "↓": "downarrow",
    "⋅": "cdot",
    "∼": "sim",
    "≡": "equiv",
    "∆": "Delta",
    "∂": "partial",
    "★": "star",
    "«": "ll",
    "»": "gg",
}
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    # After the \\ that ends a table's row, these would be read as that command's arguments.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{sign: f"$\\{command}$" for sign, command in _MATHS.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "\N{REPLACEMENT CHARACTER}": "?",
}
# Beyond ASCII, pdflatex sets these signs as they are.
_KNOWN_SIGNS = "¡¢£¥§©®°±²³¹¼½¾µ¶·¿×÷ÆæØøŒœßŁłı–—‘’“”•…€™‰ªº"
# The command that puts each accent on a Latin letter.
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
    "\N{COMBINING DOT BELOW}": "d",
    "\N{COMBINING COMMA BELOW}": "textcommabelow",
}
# Up to a dozen characters that end at a separator or at the word's end; failing that, any dozen.
_PIECE_OF_A_WORD = re.compile(r".{1,12}?(?:[_.:/]|$)|.{12}")
# A hyphen before a digit, at the start of a word or after an opening bracket.
_MINUS = re.compile(r"(?<![^\s(])-(?=\d)")


def escape(text: str) -> str:
    r"""Return text as LaTeX, on one line.

    >>> print(escape("β = -2, in 5% of a_b"))
    $\beta$ = $-$2, in 5\% of a\_b
    """
    words = unicodedata.normalize("NFC", printable(text)).split()
    escaped = " ".join(_escape_word(word) for word in words)
    # TeX would join two hyphens into a dash.
    return _MINUS.sub("$-$", escaped).replace("--", "-{}-")


def _escape_word(word: str) -> str:
    """Escape a word. A long one gets places to break, as TeX would not hyphenate a name."""
    pieces = _PIECE_OF_A_WORD.findall(word) if len(word) > LONGEST_WORD else [word]
    return r"\allowbreak{}".join(_escape_characters(piece) for piece in pieces)


def _escape_characters(text: str) -> str:
    return "".join(_escape_character(character) for character in text)


def _escape_character(character: str) -> str:
    """Escape one character. One that pdflatex cannot set is left to the macro ``moechar``."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii() or character in _KNOWN_SIGNS:
        return character
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and accents and all(accent in _ACCENTS for accent in accents):
        for accent in accents:
            letter = f"\\{_ACCENTS[accent]}{{{letter}}}"
        return letter
    # A ligature, for one, has a plainer equivalent.
    equivalent = unicodedata.normalize("NFKC", character)
    if equivalent != character:
        return _escape_characters(equivalent)
    return rf"\moechar{{{character}}}{{{ord(character):04X}}}"
