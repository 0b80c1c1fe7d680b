"""What moves a chain: the moves, their PyMC steps, the search for a start, and workers."""
