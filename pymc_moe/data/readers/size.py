"""Refuse a file that would not fit in memory, before it is read."""

from pymc_moe.limits import check_memory

FEWER = "Read only the columns that you need, or save a file with fewer rows."


def check_size(n_bytes: float, what: str, advice: str = FEWER) -> None:
    """Raise if reading ``what`` would take more bytes than the memory limit allows."""
    # The limit is checked on a number of floats, of 8 bytes each.
    check_memory(n_bytes / 8, f"Reading {what}", advice)
