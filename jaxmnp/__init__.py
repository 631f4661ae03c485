"""Multinomial probit choice models in JAX."""

__version__ = "0.1.0"
