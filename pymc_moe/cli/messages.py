"""Warnings, errors and progress, as the command prints them."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import typer

from pymc_moe.cli.advice import in_the_commands_words, is_at_risk
from pymc_moe.validation import DataWarning, FitWarning


def say(text: str) -> None:
    """Print a line of progress on standard error, so that it stays apart from the results."""
    typer.echo(text, err=True)


@dataclass
class Messages:
    """What one run of the command has to tell.

    Attributes
    ----------
    about_the_data : the data warnings so far, without what they quote of individuals
    """

    about_the_data: list[str] = field(default_factory=list)
    _shown: set[str] = field(default_factory=set)
    _users_texts: set[str] = field(default_factory=set)

    def keep_as_given(self, texts: Iterable[object]) -> None:
        """Never reword these names and labels, even where a message does not quote them."""
        self._users_texts.update(filter(is_at_risk, map(str, texts)))

    def reworded(self, message: str) -> str:
        """Return one of the library's messages with its advice as options."""
        return in_the_commands_words(message, self._users_texts)

    def describe(self, error: Exception) -> str:
        """Return an error's message in the command's words, with any file that it is about."""
        if not isinstance(error, OSError):
            return self.reworded(str(error))
        text = self.reworded(error.strerror or str(error))
        if error.filename:
            text += f": {str(error.filename)!r}"
        return text

    def show_warning(self, warning: Warning | str, *origin: object) -> None:
        """Stand in for ``warnings.showwarning``. A warning about the data is printed only once."""
        text = self.reworded(str(warning))
        if text in self._shown:
            return
        say(f"Warning: {text}")
        if isinstance(warning, DataWarning):
            self._shown.add(text)
            self.about_the_data.append(warning.public)


@contextmanager
def plain_messages() -> Iterator[Messages]:
    """Print warnings and errors in the command's words, with no traceback."""
    messages = Messages()
    with warnings.catch_warnings():
        warnings.showwarning = messages.show_warning  # type: ignore[assignment]
        # Notices of coming changes in the dependencies are for programmers.
        warnings.simplefilter("ignore", FutureWarning)
        for category in (DataWarning, FitWarning):
            warnings.simplefilter("always", category)
        try:
            yield messages
        except (ValueError, OSError, ImportError, RuntimeError, FloatingPointError) as error:
            say(f"Error: {messages.describe(error)}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            say("Interrupted. Run the same command again to go on; finished fits are kept.")
            raise typer.Exit(130) from None
