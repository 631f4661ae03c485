"""Four models, each with data that NumPy has drawn from it, and its exact likelihood."""

import abc
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

import jaxmnp as jm
from jaxmnp.checks import exact
from jaxmnp.checks.exact import Vector
from jaxmnp.models.model import Model

Choices = Int[np.ndarray, " N"]

# The number of cases. It leaves the last block part empty, so that padding is checked too.
CASES = 4206

_ALTERNATIVES = ("a", "b", "c", "d")
_FORMULA = "x + w"
_COEFFICIENTS = {"b:Intercept": 0.3, "c:Intercept": -0.2, "d:Intercept": 0.1, "x": -0.8, "w": 0.5}


class Example(abc.ABC):
    """A model, and choices that follow it. Vectors of parameters are ordered as `truth`."""

    title: ClassVar[str]
    model: ClassVar[Model]
    truth: ClassVar[dict[str, float]]
    # The number of cases for each decision maker.
    occasions: ClassVar[int] = 1

    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        self.names = list(self.truth)
        self.true_vector = np.array(list(self.truth.values()))
        self.variables = rng.standard_normal((CASES, len(_ALTERNATIVES), 2))
        self.chosen = self._draw(rng)
        self._maxima: dict[bytes, exact.Maximum] = {}

    @abc.abstractmethod
    def probability(self, params: Vector, chosen: Choices) -> Float[np.ndarray, " people"]:
        """The exact probability of each decision maker's choices."""

    def _draw(self, rng: np.random.Generator) -> Choices:
        thresholds = self.probabilities(self.true_vector).cumsum(axis=1)[:, :-1]
        return (rng.random((len(thresholds), 1)) > thresholds).sum(axis=1)

    def probabilities(self, params: Vector) -> Float[np.ndarray, "N 4"]:
        """The exact probability of each alternative, where each case is a decision maker."""
        all_choose = [np.full(len(self.variables), j) for j in range(len(_ALTERNATIVES))]
        return np.stack([self.probability(params, chosen) for chosen in all_choose], axis=1)

    def log_probabilities(self, params: Vector) -> Float[np.ndarray, " people"]:
        return np.log(self.probability(params, self.chosen))

    def utility(self, params: Vector) -> Float[np.ndarray, "N 4"]:
        return np.r_[0, params[:3]] + self.variables @ params[3:5]

    def maximum(self, chosen: Choices) -> exact.Maximum:
        """The exact maximum for these choices. Finding one takes a second or two, so it is kept."""
        key = chosen.astype(int).tobytes()
        if key not in self._maxima:
            self._maxima[key] = exact.maximize(
                lambda params: np.log(self.probability(params, chosen)), self.true_vector
            )
        return self._maxima[key]

    def data(self, copies: int = 1) -> jm.ChoiceData:
        """The example's data. Several `copies` of everyone make a large sample with one maximum."""
        columns = [f"{name}.{label}" for label in _ALTERNATIVES for name in "xw"]
        frame = pd.DataFrame(self.variables.reshape(-1, len(columns)), columns=columns)
        frame["choice"] = np.array(_ALTERNATIVES)[self.chosen]
        frame = pd.concat([frame] * copies, ignore_index=True)
        frame["person"] = frame.index // self.occasions
        return jm.read_wide(
            frame,
            choice="choice",
            alternatives=_ALTERNATIVES,
            varying={"x": "x.{}", "w": "w.{}"},
            panel="person" if self.occasions > 1 else None,
        )


class Probit(Example):
    title = "probit"
    model = jm.Probit(_FORMULA)
    truth = _COEFFICIENTS | {
        "cov.b.c": 0.3,
        "cov.b.d": 0.6,
        "cov.c.c": 1.2,
        "cov.c.d": 0.4,
        "cov.d.d": 0.9,
    }

    def probability(self, params: Vector, chosen: Choices) -> Float[np.ndarray, " N"]:
        bc, bd, cc, cd, dd = params[5:]
        covariance = np.array([[0, 0, 0, 0], [0, 1, bc, bd], [0, bc, cc, cd], [0, bd, cd, dd]])
        return exact.probit(self.utility(params), covariance, chosen)


class Logit(Example):
    title = "logit"
    model = jm.Logit(_FORMULA)
    truth = _COEFFICIENTS

    def probability(self, params: Vector, chosen: Choices) -> Float[np.ndarray, " N"]:
        return exact.logit(self.utility(params))[np.arange(len(chosen)), chosen]


class NestedLogit(Example):
    title = "nested logit"
    model = jm.Logit(_FORMULA, nests=jm.Nests({"ab": ["a", "b"], "cd": ["c", "d"]}))
    truth = _COEFFICIENTS | {"lambda.ab": 0.5, "lambda.cd": 0.7}

    def probability(self, params: Vector, chosen: Choices) -> Float[np.ndarray, " N"]:
        return exact.nested_logit(self.utility(params), params[5:])[np.arange(len(chosen)), chosen]


class MixedLogit(Example):
    title = "mixed logit"
    model = jm.Logit(_FORMULA, random=[jm.RandomCoefficients({"x": "normal", "w": "normal"})])
    truth = _COEFFICIENTS | {"sd.x": 0.6, "sd.w": 0.8}
    occasions = 6

    def probability(self, params: Vector, chosen: Choices) -> Float[np.ndarray, " people"]:
        arrays = (self.utility(params), self.variables * params[5:], chosen)
        return exact.mixed_logit(*(x.reshape(-1, self.occasions, *x.shape[1:]) for x in arrays))

    def _draw(self, rng: np.random.Generator) -> Choices:
        people = len(self.variables) // self.occasions
        tastes = rng.normal(0, self.true_vector[5:], (people, 1, 2)).repeat(self.occasions, axis=0)
        utility = self.utility(self.true_vector) + (self.variables * tastes).sum(axis=2)
        return (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
