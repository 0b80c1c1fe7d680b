"""Find the encoding of a text file."""

import codecs
from collections.abc import Iterable
from itertools import chain, islice

# The encodings in which spreadsheets and statistics programs save text. Each rarer one, if allowed,
# would take some of the files that have only a word or two outside ASCII.
_USUAL = (
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "cp1250",
    "cp1251",
    "cp1252",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "mac-roman",
    "cp932",
    "gb18030",
    "big5",
    "cp949",
)
_ENDS_OF_CELLS = bytes.maketrans(b',;\t"\r', b"\n" * 5)
_MOST_BLOCKS = 8


def _telling_bytes(blocks: Iterable[bytes]) -> bytes:
    """Return the distinct cells that are not ASCII, which columns of numbers would drown out."""
    blocks = iter(blocks)
    first = next(blocks, b"")
    if b"\0" in first[:1000].rstrip(b"\0"):
        # Text with several bytes to every character cannot be cut at single bytes.
        return first[: len(first) // 4 * 4]
    cells: dict[bytes, None] = {}
    telling = (block for block in chain([first], blocks) if not block.isascii())
    for block in islice(telling, _MOST_BLOCKS):
        distinct = dict.fromkeys(block.translate(_ENDS_OF_CELLS).split(b"\n"))
        cells.update((cell, None) for cell in distinct if not cell.isascii())
    return b"".join(cell + b" " for cell in cells)


def detect_encoding(blocks: Iterable[bytes]) -> str:
    """Return the encoding of a file that comes in blocks of whole lines."""
    import chardet

    guess = chardet.detect(_telling_bytes(blocks), include_encodings=_USUAL, compat_names=False)
    if guess["encoding"] is None:
        raise ValueError("It is damaged or not a text file. If it is text, give its encoding.")
    return codecs.lookup(guess["encoding"]).name
