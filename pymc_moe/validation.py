"""Checks of arguments, and the warnings that the package gives."""

import importlib.util
import math
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Literal, cast

import numpy as np

# What a ``random_seed`` argument may be.
RandomSeed = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None


class DataWarning(UserWarning):
    """Something in the data was left out or may not mean what was intended."""

    #: The end of the message, if it quotes individuals' values, identifiers or rows.
    private: str = ""

    @property
    def public(self) -> str:
        """The message as a report may repeat it."""
        return str(self).removesuffix(self.private).rstrip()


class FitWarning(UserWarning):
    """A result should not be trusted as it stands."""


def warn(message: str, category: type[Warning], *, private: str = "") -> None:
    """Warn at the first caller outside this package.

    Sentences that quote an individual's value, identifier or row go in ``private``. They follow
    the message on the screen, and no report repeats them.
    """
    warning = category(f"{message} {private}" if private else message)
    if isinstance(warning, DataWarning):
        warning.private = private
    package_folder = os.path.dirname(__file__) + os.sep
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)


class _InOneThread(type):
    """The type of a warning category that stands for ``category`` in one ``thread`` alone.

    Python applies a filter if ``issubclass(the warning's class, the filter's category)`` holds.
    This metaclass answers that question, with a no in every other thread.
    """

    thread: int | None
    category: type

    def __subclasscheck__(cls, other: type) -> bool:
        return threading.get_ident() == cls.thread and issubclass(other, cls.category)


@contextmanager
def treating_warnings(
    action: Literal["ignore", "error"], category: type[Warning] = Warning, message: str = ""
) -> Iterator[None]:
    """Filter warnings within the block, in this thread alone.

    ``warnings.catch_warnings`` swaps the filters of the whole process, so that two threads whose
    blocks overlap can leave one's filter on for good. This one matches nothing once it has ended.
    """
    attributes = {"thread": threading.get_ident(), "category": category}
    in_this_thread = _InOneThread("Meanwhile", (Warning,), attributes)
    warnings.filterwarnings(action, message, cast(type[Warning], in_this_thread))
    filters = cast(list[tuple[object, ...]], warnings.filters)
    try:
        yield
    finally:
        in_this_thread.thread = None
        # An entry is (action, message, category, module, line).
        for ended in [entry for entry in filters if entry[2] is in_this_thread]:
            filters.remove(ended)


_doubts: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


def doubt(message: str, *, private: str = "") -> None:
    """Warn of something in the data that bears on the results, so that summaries repeat it.

    They do not repeat the ``private`` sentences, which are as in :func:`warn`.
    """
    collected = _doubts.get()
    if collected is not None and message in collected:
        return
    warn(message, DataWarning, private=private)
    if collected is not None:
        collected.append(message)


@contextmanager
def collecting_doubts() -> Iterator[list[str]]:
    """Yield a list that gains each message given to :func:`doubt` within the block, once."""
    collected: list[str] = []
    token = _doubts.set(collected)
    try:
        yield collected
    finally:
        _doubts.reset(token)


def check_positive(**arguments: object) -> None:
    """Raise unless every argument is a finite number above zero."""
    for name, value in arguments.items():
        if (
            isinstance(value, bool)
            or not isinstance(value, Real)
            or not 0 < float(value) < math.inf
        ):
            raise ValueError(f"{name} must be a positive number, not {value!r}.")


def check_probability(**arguments: object) -> None:
    """Raise unless every argument is a number strictly between 0 and 1."""
    for name, value in arguments.items():
        if not isinstance(value, Real) or not 0 < float(value) < 1:
            raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")


def check_whole(least: int, **arguments: object) -> None:
    """Raise unless every argument is a whole number of at least ``least``."""
    for name, value in arguments.items():
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def check_choice(choices: tuple[object, ...], **arguments: object) -> None:
    """Raise unless every argument is one of ``choices``."""
    for name, value in arguments.items():
        if value not in choices:
            listed = ", ".join(map(repr, choices))
            raise ValueError(f"{name} must be one of {listed}, not {value!r}.")


def require_package(what: str, module: str, extra: str, package: str | None = None) -> None:
    """Raise unless the optional ``module`` is installed, which is needed to do ``what``.

    ``extra`` is pymc-moe's extra that installs it. ``package`` is its name for pip, if different.
    """
    if importlib.util.find_spec(module) is None:
        name = package or module
        raise ImportError(f"{what} needs {name}: pip install {name}, or use the {extra!r} extra.")


def random_generator(random_seed: RandomSeed) -> np.random.Generator:
    """Return a new generator, seeded by a draw from a ``random_seed`` argument."""
    try:
        entropy = np.random.default_rng(random_seed).integers(2**63, size=2)
        return np.random.default_rng(entropy)
    except (TypeError, ValueError):
        raise ValueError(
            "random_seed must be a whole number from 0 up, or a NumPy generator, not "
            f"{random_seed!r}."
        ) from None
