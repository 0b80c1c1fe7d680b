"""What a fit predicts, and checks of that against the data."""
