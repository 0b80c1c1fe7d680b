"""From files and frames to checked arrays: readers, codings and formulas."""
