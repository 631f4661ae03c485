"""The random terms that a model can add to utility."""
