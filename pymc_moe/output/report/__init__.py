"""The report: what it says, and a writer for each format."""
