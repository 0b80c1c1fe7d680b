"""The gate, a multinomial logit, and the terms that add to its logits: one kind to a file."""
