"""Plots of results. Each returns a matplotlib figure; matplotlib is imported on first use.

Example:
    >>> jm.plot.coefficients(fit).savefig("coefficients.png")
"""

from jaxmnp.results.plot.conjoint import importance, profit
from jaxmnp.results.plot.estimates import coefficients, tastes
from jaxmnp.results.plot.iterations import path, traces
from jaxmnp.results.plot.matrices import error_correlations, substitution

__all__ = [
    "coefficients",
    "error_correlations",
    "importance",
    "path",
    "profit",
    "substitution",
    "tastes",
    "traces",
]
