"""Sizes past which a job is refused at once, rather than left to exhaust the machine."""

import os
from contextlib import suppress
from pathlib import Path

import psutil

MOST_CLASSES = 50
# The columns of a model matrix.
MOST_COLUMNS = 5000
MOST_INDIVIDUALS = 20_000_000
# The rows that frequency weights may add. Past that, a row stands for several individuals.
MOST_COPIES = 100_000
# The parameters that an estimate of the evidence integrates over.
MOST_EVIDENCE_PARAMETERS = 3000
# The nodes in a grid that integrates out each individual's effect.
MOST_NODES = 20_000
# The cells in the joint table of one block of dependent items.
MOST_CELLS = 4096
# Past this many parameters, a full matrix of their curvature costs more than it gains.
MOST_DENSE_PARAMETERS = 1000
# The advice for a result that has too many draws to fit in memory.
THIN_FIRST = "Thin the draws first, as in idata.sel(draw=slice(None, None, 10))."
_MEMORY_VARIABLE = "PYMC_MOE_MEMORY_GB"
# Where a Linux container shows its limit, in bytes or as "max", under either kind of cgroup.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the gigabytes that one job may need: the environment's figure, or the machine's."""
    if setting := os.environ.get(_MEMORY_VARIABLE):
        try:
            return float(setting)
        except ValueError:
            raise ValueError(f"{_MEMORY_VARIABLE} must be a number, not {setting!r}.") from None
    n_bytes = psutil.virtual_memory().total
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            n_bytes = min(n_bytes, int(Path(path).read_text()))
    return n_bytes / 1e9


def check_memory(n_floats: float, what: str, advice: str) -> None:
    """Raise if ``what`` would need more than the memory limit to hold ``n_floats`` numbers."""
    needed = 8 * n_floats / 1e9
    limit = memory_limit()
    if needed > limit:
        raise ValueError(
            f"{what} would need about {needed:,.3g} GB of memory, and the limit is {limit:,.3g} "
            f"GB. {advice} To change the limit, set {_MEMORY_VARIABLE}."
        )


def check_count(count: int, most: int, what: str, advice: str) -> None:
    """Raise if there are more than ``most`` of ``what``."""
    if count > most:
        raise ValueError(
            f"The model would have {count:,} {what}, and the limit is {most:,}. {advice}"
        )
