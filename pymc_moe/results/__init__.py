"""What the draws say: relabelled classes, warnings, summaries and predictions."""
