"""Let the dependencies import where the home folder is read-only, as in many containers."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path


def _can_write(folder: Path) -> bool:
    """Return whether a folder, or else the nearest one above it that exists, takes a new file."""
    try:
        tempfile.TemporaryFile(dir=next(p for p in (folder, *folder.parents) if p.exists())).close()
    except OSError:
        return False
    return True


def redirect_caches() -> None:
    """Point PyTensor, ArviZ and matplotlib to a temporary folder, unless the user has done so.

    The first two refuse to be imported without a folder to write to.
    """
    home, flags = Path(os.path.abspath(os.path.expanduser("~"))), os.getenv("PYTENSOR_FLAGS", "")
    if sys.platform == "win32" or all(map(_can_write, (home / ".pytensor", home / ".cache"))):
        return
    folder, owner = tempfile.mkdtemp(prefix="pymc-moe-"), os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR"):
        os.environ.setdefault(name, folder)
    if not ("compiledir" in flags or os.getenv("PYTENSORRC") or (home / ".pytensorrc").exists()):
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}".rstrip(",")


redirect_caches()
