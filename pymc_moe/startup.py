"""Set up the command's process while the package is imported. Other programs are left alone."""

import io
import os
import signal
import sys
import warnings
from pathlib import Path


def _is_our_script(word: str) -> bool:
    return Path(word).stem in ("pymc-moe", "pymc-moe-script")


def _is_command() -> bool:
    """Return whether this is ``pymc-moe`` or ``python -m pymc_moe``, and no worker of theirs."""
    program, *arguments = getattr(sys, "argv", None) or [""]
    if program == "-m":
        # While Python imports the package of "-m", only orig_argv has the package's name.
        before_arguments = sys.orig_argv[: len(sys.orig_argv) - len(arguments)]
        return before_arguments[-1:] in (["pymc_moe"], ["-mpymc_moe"])
    # A worker is given its parent's argv, but was started with other words.
    return _is_our_script(program) and any(map(_is_our_script, sys.orig_argv))


def _write_any_text() -> None:
    """Let the output hold any name. On Windows a file or pipe would get a legacy code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _leave(*arguments: object) -> None:
    """Exit at once on Ctrl-C: the libraries' imports would turn an exception into tracebacks."""
    os.write(2, b"Interrupted before anything was read or written.\n")
    os._exit(130)


def imports_done() -> None:
    """Let Ctrl-C raise KeyboardInterrupt again, now that the slow imports are over."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command():
    _write_any_text()
    # Notices of coming changes in the dependencies are for programmers.
    warnings.simplefilter("ignore", FutureWarning)
    # Whoever started the process may have it ignore Ctrl-C, and that choice stays.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
