"""A model bound to data: the names of its parameters, and what values for them mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp import options
from jaxmnp.data import ChoiceData, Design, Encoding, Formula, Layout
from jaxmnp.errors import ModelError, listing, suggestion
from jaxmnp.models.covariance import Covariance
from jaxmnp.models.probit import Probit

Params: TypeAlias = Mapping[str, float] | pd.Series
_COMPLETION_STEPS = 500


class Values(NamedTuple):
    """The coefficients followed by a 0 (see `Layout`), and the covariance of the errors.

    The base's row and column of the covariance are zero, so the rest of it is Σ. The arrays may be
    NumPy's or JAX's.
    """

    coefficients: Float[Any, " K+1"]
    covariance: Float[Any, "J J"]


def utility(coefficients: Any, layout: Layout, design: Design) -> Float[Any, "N J"]:
    """Xβ, for `Values.coefficients` with a leading axis of length 1 or one row for each case."""
    return (
        (design.generic * coefficients[:, None, layout.generic]).sum(-1)
        + (design.case[:, None] * coefficients[:, layout.case]).sum(-1)
        + (design.specific * coefficients[:, layout.specific]).sum(-1)
    )


@dataclass(frozen=True)
class Specification:
    """The parameters of a model on some data. It holds no data, and compares by value."""

    alternatives: tuple[str, ...]
    base: int
    coefficients: tuple[str, ...]
    structure: Covariance

    @classmethod
    def learn(cls, model: Probit, data: ChoiceData) -> tuple["Specification", Encoding]:
        options.instance("model", model, Probit, "Probit('cost + time')")
        encoding = Encoding.learn(Formula(model.formula), data, model.base)
        specification = cls(encoding.alternatives, encoding.base, encoding.names, model.covariance)
        if len(set(specification.names)) < len(specification.names):
            raise ModelError(
                "Two parameters have the same name, since a column or an alternative is named "
                "like a covariance (cov.a.b). Rename it."
            )
        return specification, encoding

    @cached_property
    def others(self) -> np.ndarray:
        """The positions of the alternatives other than the base, which index Σ."""
        return np.delete(np.arange(len(self.alternatives)), self.base)

    @cached_property
    def other_labels(self) -> list[str]:
        return [self.alternatives[j] for j in self.others]

    @cached_property
    def entries(self) -> np.ndarray:
        """The row and column in Σ of each covariance parameter."""
        return np.array(self.structure._entries(len(self.others)), int).reshape(-1, 2)

    @cached_property
    def default_covariance(self) -> Float[np.ndarray, "D D"]:
        return self.structure._default(self.alternatives, self.base)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The coefficients, and then the covariance parameters."""
        return (*self.coefficients, *(self._entry_name(i, j) for i, j in self.entries))

    def _entry_name(self, i: int, j: int) -> str:
        return f"cov.{self.other_labels[i]}.{self.other_labels[j]}"

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the covariance parameters in a vector ordered as `names`."""
        count = len(self.coefficients)
        return vector[:count], vector[count:]

    def covariance(self, vector: Float[np.ndarray, " P"]) -> Float[np.ndarray, "D D"]:
        """Σ, from a vector in the order of `names`."""
        return self.structure._assemble(self.default_covariance, self.split(vector)[1])

    def read(self, params: Params | None, argument: str) -> Float[np.ndarray, " P"]:
        """Named values in the order of `names`, with NaN for those not given.

        Entries of Σ that are no parameters are accepted if they agree with the rest.
        """
        if params is None:
            params = {}
        if not isinstance(params, Mapping | pd.Series):
            raise ModelError(
                f"{argument} must map names to numbers, as a dict or as fit.params does. The names "
                f"are {listing(self.names, 12)}."
            )
        cells = {
            self._entry_name(i, j): (i, j) for i, j in np.ndindex(*self.default_covariance.shape)
        }
        place = {
            self._entry_name(j, i): k
            for k, (i, j) in enumerate(self.entries, len(self.coefficients))
        }
        place |= {name: k for k, name in enumerate(self.names)}
        vector, given = np.full(len(self.names), np.nan), {}
        for name, value in params.items():
            if name not in place and name not in cells:
                raise ModelError(
                    f"{argument} names {name!r}, which is not a parameter of this model. "
                    + suggestion(name, self.names)
                )
            given[name] = _number(value, f"{argument} gives {name!r}")
            if name in place:
                vector[place[name]] = given[name]
        matrix = self.covariance(vector)
        for name in given.keys() & cells.keys():
            if not np.isclose(matrix[cells[name]], given[name], rtol=1e-6, atol=1e-9):
                raise ModelError(
                    f"{argument} gives {name!r} the value {given[name]:g}, but that entry is not "
                    "free: it follows from the covariance's structure, the scale (the first "
                    "difference has variance 1) or another entry. Leave it out."
                )
        return vector

    def complete_covariance(
        self, given: Float[np.ndarray, " Q"], argument: str
    ) -> Float[np.ndarray, "D D"]:
        """A valid Σ with the given parameters, and with neutral values for those that are NaN."""
        rows, columns = self.entries.T
        values = np.where(np.isnan(given), np.where(rows == columns, 1, 0.5), given)
        for step in range(_COMPLETION_STEPS if np.isnan(given).any() else 1):
            matrix = self.structure._assemble(self.default_covariance, values)
            if (fault := self.structure._fault(matrix)) is None:
                return matrix
            if step < 16:
                # Larger variances and smaller covariances leave more room for what is given.
                proposed = values * np.where(rows == columns, 2, 0.5)
            else:
                # Alternating projections, for given entries that force others to be large.
                eigenvalues, vectors = np.linalg.eigh(matrix)
                proposed = (vectors * np.maximum(eigenvalues, 1 / step) @ vectors.T)[rows, columns]
            values = np.where(np.isnan(given), proposed, given)
        raise ModelError(
            f"The error covariance in {argument} {fault}. Check its cov.* entries, which are for "
            "differences from the base, with the first difference at variance 1."
        )

    def read_all(self, params: Params) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, "D D"]]:
        """β and Σ from values for every parameter."""
        vector = self.read(params, "params")
        if missing := [n for n, value in zip(self.names, vector, strict=True) if np.isnan(value)]:
            raise ModelError(
                f"params has no value for {listing(map(repr, missing), 12)}. Add them."
            )
        coefficients, entries = self.split(vector)
        return coefficients, self.complete_covariance(entries, "params")

    def values(self, coefficients: np.ndarray, matrix: Float[np.ndarray, "D D"]) -> Values:
        """β and Σ, padded."""
        padded = np.insert(np.insert(matrix, self.base, 0, axis=0), self.base, 0, axis=1)
        return Values(np.append(coefficients, 0), padded)


def _number(value: Any, context: str) -> float:
    try:
        if np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{context} the value {value!r}. Give a finite number.")
