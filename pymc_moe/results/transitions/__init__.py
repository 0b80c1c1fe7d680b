"""The results of a model whose classes change. ``part.py`` gives them to the other results."""
