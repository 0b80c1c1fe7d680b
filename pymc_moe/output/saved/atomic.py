"""Write files whole or not at all."""

import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def check_target(path: Path) -> None:
    """Raise unless ``path`` can be the name of a file."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(path.parent)!r} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a folder; give the name of a file.")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name ``path`` in a failure, where the system's message would name a temporary file."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {str(path)!r}: {error.strerror}.") from None


@contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    """Yield an unused path in the folder of ``path``, and delete whatever is left there."""
    check_target(path)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()


def _flush(temporary: Path, path: Path) -> None:
    """Put a temporary file safely on disk, with the permissions of the one that it replaces."""
    with temporary.open("rb+") as file:
        os.fsync(file.fileno())
    if path.exists():
        temporary.chmod(path.stat().st_mode)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which takes its place once it is safely on disk."""
    path = path.resolve()
    with _temporary_beside(path) as temporary, _blaming(path):
        yield temporary
        _flush(temporary, path)
        temporary.replace(path)


def write_all(contents: Mapping[Path, bytes]) -> None:
    """Write several files. None replaces an old one until all are safely on disk."""
    temporaries = {}
    with ExitStack() as stack:
        for name, content in contents.items():
            name.parent.mkdir(exist_ok=True)
            # Of a symbolic link, the target is replaced.
            path = name.resolve()
            temporaries[path] = stack.enter_context(_temporary_beside(path))
            with _blaming(path):
                temporaries[path].write_bytes(content)
                _flush(temporaries[path], path)
        for path, temporary in temporaries.items():
            with _blaming(path):
                temporary.replace(path)
