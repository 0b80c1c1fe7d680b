"""What each kind of latent, and of the gate's terms, adds to the results: one kind to a file."""
