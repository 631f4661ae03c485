"""Analytic approximations of choice probabilities, for Bhat's (2011) MACML."""
