"""Hierarchical Bayes for the logit. `steps.py` has the sampler, and `panel.py` the data."""
