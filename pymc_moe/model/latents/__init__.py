"""How an individual's class governs their records over time: one kind to a file."""
