"""The folder of results, which holds one run's whole set of files or none."""

import hashlib
import json
import re
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import NamedTuple

import filelock

from pymc_moe.cli.outputs import Folder
from pymc_moe.fitting.alternatives import Key
from pymc_moe.sampling.interrupts import deferred_interrupt

FIT = "fit.nc"
MEMBERSHIPS = "memberships.csv"
# The report is the first file to go and the last to come, and so marks a whole set.
REPORT = "report.html"
FIGURES = "figures"

_LOCK = ".pymc-moe.lock"
# Each published file's name and checksum, by which a later run knows what it may delete.
_MANIFEST = ".pymc-moe.json"
_RESULT_NAME = re.compile(
    r"fit(-(\w+-)?\d+-classes)?\.nc|memberships\.csv|report\.(html?|docx|xlsx|tex|md)"
    r"|figures/figure-\d+\.png"
)


def candidate_name(key: Key) -> str:
    """Return the file's name for one of several models.

    >>> candidate_name(3), candidate_name(("diagonal", 2))
    ('fit-3-classes.nc', 'fit-diagonal-2-classes.nc')
    """
    model = "-".join(map(str, key)) if isinstance(key, tuple) else key
    return f"fit-{model}-classes.nc"


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class _Move(NamedTuple):
    source: Path
    target: Path


def _move_all(moves: Sequence[_Move]) -> None:
    """Rename each source to its target in turn. If one fails, put the others back."""
    for n_moved, (source, target) in enumerate(moves):
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
        except OSError:
            for move in reversed(moves[:n_moved]):
                move.target.rename(move.source)
            raise


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@dataclass(frozen=True)
class ResultsFolder:
    """A folder that one run has locked. The run saves files in ``staging``, then publishes them.

    A file is known by its name: its path from the folder, with forward slashes.
    """

    folder: Folder
    overwrite: bool

    @property
    def path(self) -> Path:
        """Where the published results are."""
        return self.folder.path

    @property
    def staging(self) -> Path:
        """Where a run's files wait until all are written. Its fits outlast a failure."""
        return self.path / "unfinished-run"

    @property
    def _trash(self) -> Path:
        """Where replaced files wait until the new ones are in place, so that they can go back."""
        return self.staging / ".replaced"

    def _names_in(self, folder: Path) -> list[str]:
        """Return the files in a folder that are named like results, except the run's inputs."""
        names = []
        for path in [*folder.glob("*"), *folder.glob(f"{FIGURES}/*")]:
            name = path.relative_to(folder).as_posix()
            is_result = path.is_file() and _RESULT_NAME.fullmatch(name)
            if is_result and not any(path.samefile(source) for source in self.folder.inputs):
                names.append(name)
        return sorted(names)

    def _manifest(self) -> dict[str, str]:
        """Return the published files' checksums by name; none, if they were not recorded."""
        try:
            return dict(json.loads((self.path / _MANIFEST).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def _superseded(self, names: Collection[str]) -> list[str]:
        """Return the files that must go if a set with these ``names`` is to stand alone."""
        present = self._names_in(self.path)
        manifest = self._manifest()
        if not manifest and FIT in present:
            # Nothing says which of them the earlier run wrote, so any may be stale.
            return present
        return [name for name in present if name in manifest or name in names]

    def begin(self, names: Sequence[str], reused: Collection[Path]) -> None:
        """Raise unless the run may publish these ``names``, and clear the staging folder.

        ``reused`` are saved fits of the same data and settings, which the run takes as its own.
        """
        targets = [folder / name for folder in (self.path, self.staging) for name in names]
        # Whatever --overwrite says, none may be an input or a folder.
        self.folder.prepare(targets, overwrite=True)
        staged = [self.staging / name for name in self._names_in(self.staging)]
        abandoned = [path for path in staged if path not in reused]
        in_the_way = [self.path / name for name in self._superseded(names)]
        in_the_way += [path for path in abandoned if path.suffix == ".nc"]
        self.folder.prepare([path for path in in_the_way if path not in reused], self.overwrite)
        for path in abandoned:
            path.unlink()
        shutil.rmtree(self._trash, ignore_errors=True)
        self.staging.mkdir(exist_ok=True)

    def publish(self, names: Sequence[str]) -> list[Path]:
        """Make the files with these ``names`` the folder's results.

        Each is moved in from ``staging``, unless it is a reused fit that is in place already.
        A file that has to go is deleted only if it is just as an earlier run wrote it. Any other
        may hold someone's work, and is moved to a new subfolder. Return those files' new paths.
        """
        staged = [name for name in names if (self.staging / name).exists()]
        leaving = [name for name in self._superseded(names) if name in staged or name not in names]
        self.folder.prepare([self.path / name for name in staged], overwrite=True)
        subfolders = (self.path / f"earlier-{number}" for number in count(1))
        earlier = next(path for path in subfolders if not path.exists())

        moves = self._moves_out(leaving, earlier)
        for name in leaving:
            if name in staged:
                shutil.copymode(self.path / name, self.staging / name)
        self._stage_manifest(names, staged)
        report_last = sorted(staged, key=lambda name: name == REPORT)
        moves += [
            _Move(self.staging / name, self.path / name) for name in [_MANIFEST, *report_last]
        ]

        with deferred_interrupt():
            _move_all(moves)
            shutil.rmtree(self._trash, ignore_errors=True)
            for name in self._names_in(self.staging):
                (self.staging / name).unlink()
            if any(name.startswith(FIGURES) for name in leaving):
                _remove_if_empty(self.path / FIGURES)
        return [move.target for move in moves if earlier in move.target.parents]

    def _moves_out(self, names: Sequence[str], earlier: Path) -> list[_Move]:
        """Plan to move published files to the trash, or to ``earlier`` if they were changed."""
        manifest = self._manifest()
        moves = []
        report_first = sorted(names, key=lambda name: name != REPORT)
        for name in report_first:
            is_untouched = manifest.get(name) == _checksum(self.path / name)
            destination = self._trash if is_untouched else earlier
            moves.append(_Move(self.path / name, destination / name))
        if (self.path / _MANIFEST).exists():
            moves.append(_Move(self.path / _MANIFEST, self._trash / _MANIFEST))
        return moves

    def _stage_manifest(self, names: Sequence[str], staged: Collection[str]) -> None:
        """Record the checksums of the new set of files, of which some are ``staged``."""
        checksums = {}
        for name in names:
            folder = self.staging if name in staged else self.path
            checksums[name] = _checksum(folder / name)
        (self.staging / _MANIFEST).write_text(json.dumps(checksums, indent=1), "utf-8")


@contextmanager
def locked(folder: Folder, overwrite: bool) -> Iterator[ResultsFolder]:
    """Make the folder, and keep other runs out of it meanwhile."""
    folder.prepare([], overwrite)
    try:
        lock = filelock.FileLock(folder.path / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise RuntimeError(
            f"Another run is writing to {str(folder.path)!r}. Wait until it has ended, or choose "
            "another folder with --out."
        ) from None
    results = ResultsFolder(folder, overwrite)
    with lock:
        try:
            yield results
        finally:
            _remove_if_empty(results.staging / FIGURES, results.staging)
