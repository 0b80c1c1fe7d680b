"""What leaves the program: plots, the report and saved fits."""
