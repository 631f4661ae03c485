"""Multinomial probit choice models in JAX."""

from jaxmnp.data import ChoiceData, read_long, read_wide
from jaxmnp.errors import DataError, FitWarning, ModelError
from jaxmnp.estimators.fit import fit
from jaxmnp.estimators.likelihood import Likelihood, likelihood
from jaxmnp.estimators.sml import SML
from jaxmnp.models.covariance import Diagonal, Fixed, Full, Independent
from jaxmnp.models.probit import Probit
from jaxmnp.results.result import Result
from jaxmnp.simulators.ghk import GHK
from jaxmnp.simulators.mvn import mvn_cdf, mvn_logcdf
from jaxmnp.studies.simulate import simulate

__version__ = "0.1.0"

__all__ = [
    "GHK",
    "SML",
    "ChoiceData",
    "DataError",
    "Diagonal",
    "FitWarning",
    "Fixed",
    "Full",
    "Independent",
    "Likelihood",
    "ModelError",
    "Probit",
    "Result",
    "fit",
    "likelihood",
    "mvn_cdf",
    "mvn_logcdf",
    "read_long",
    "read_wide",
    "simulate",
]
