"""How well a model fits: its marginal likelihood by bridge sampling, and other criteria."""
