"""The pure layer: the simulated log-likelihood as a function for JAX to transform.

function.py       `Likelihood`, and `likelihood`, which makes one.
packed.py         All of a `Likelihood` that depends on its data.
coding.py         What a `Likelihood` keeps of its model, so that it can take other data.
people.py         Where each decision maker's rows are, and random samples of decision makers.
network_units.py  Units of θ that suit a neural network.
"""

from jaxmnp.estimators.likelihood.function import Likelihood, likelihood

__all__ = ["Likelihood", "likelihood"]
