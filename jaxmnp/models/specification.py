"""A model bound to data: the names of its parameters, and what values for them mean."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Encoding, Layout, differs_within
from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.names import resolved
from jaxmnp.errors import DataError, ModelError, listing
from jaxmnp.models.covariance import Covariance, Full, Gumbel
from jaxmnp.models.learned import fitted_encoding
from jaxmnp.models.model import Model
from jaxmnp.models.terms.base import BoundTerm, Context, Parameter, RandomTerm
from jaxmnp.models.terms.components import ErrorComponents
from jaxmnp.models.terms.distributions import LARGEST_LOG
from jaxmnp.models.utility import Utilities, Values

Params: TypeAlias = Mapping[str, float] | pd.Series
Vector = Float[np.ndarray, " P"]


@dataclass(frozen=True)
class Specification:
    """The parameters of a model on some data. It holds no data, and compares by value."""

    alternatives: tuple[str, ...]
    base: int
    coefficients: tuple[str, ...]
    structure: Covariance
    random: tuple[RandomTerm, ...] = ()

    @classmethod
    def of(cls, model: Model, encoding: Encoding) -> "Specification":
        random = tuple(model.random)
        return cls(encoding.alternatives, encoding.base, encoding.names, model._kernel, random)

    @classmethod
    def learn(cls, model: Model, data: ChoiceData) -> tuple["Specification", Encoding]:
        validation.instance("model", model, Model, "Probit('cost + time')")
        encoding = fitted_encoding(model, data)
        learned = cls.of(model, encoding)
        if variables_of(data).sampled is not None:
            learned.check_sampled(encoding)
        if repeated := [name for name, count in Counter(learned.names).items() if count > 1]:
            raise ModelError(
                f"Two parameters have the name {listing(map(repr, repeated))}. Put a coefficient "
                "in one random term only, use one term of each other kind, or rename a group."
            )
        return learned, encoding

    def among(self, encoding: Encoding) -> "Specification | None":
        """With the encoding's further alternatives, or None if those would need parameters."""
        wider = replace(self, alternatives=encoding.alternatives, coefficients=encoding.names)
        try:
            matrix = wider.default_covariance[: len(self.others), : len(self.others)]
            same = wider.names == self.names and np.allclose(matrix, self.default_covariance)
        except ModelError:
            return None
        return wider if same else None

    def groups_alternatives(self, outside: str | None) -> bool:
        """Whether some random term goes by the labels of alternatives other than an opt-out."""
        return any(
            not bound.varied and not (isinstance(term, ErrorComponents) and term._only(outside))
            for term, bound in zip(self.random, self.bound, strict=True)
        )

    def check_sampled(self, encoding: Encoding) -> None:
        """Refuse data whose alternatives are only places, if some parameter goes by label."""
        wider = encoding.among((*self.alternatives, ""))
        if self.among(wider) is None or self.groups_alternatives(encoding.outside):
            raise ModelError(
                "The alternatives are sampled from so many that none can have parameters of its "
                "own. Use the formula's first part alone, as in 'km | 0'; random coefficients as "
                "the only random terms; and for a probit, covariance=Independent(). If the "
                "alternatives are few enough, list them in alternatives=."
            )

    @property
    def is_logit(self) -> bool:
        return isinstance(self.structure, Gumbel)

    @cached_property
    def bound(self) -> tuple[BoundTerm, ...]:
        context = Context(self.alternatives, self.base, self.coefficients)
        return tuple(term._bind(context) for term in self.random)

    @cached_property
    def spans(self) -> tuple[tuple[int, int], ...]:
        """Where each term's parameters begin and end among `parameters`."""
        return tuple(pairwise(accumulate((len(b.parameters) for b in self.bound), initial=0)))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those of all the random terms, with positions that count among all."""
        return tuple(
            parameter._replace(signs=tuple(first + k for k in parameter.signs))
            for bound, (first, _) in zip(self.bound, self.spans, strict=True)
            for parameter in bound.parameters
        )

    @cached_property
    def log_signs(self) -> Int[np.ndarray, " K"]:
        """±1 for a coefficient of that sign whose parameter is the log of its size; else 0."""
        signs = dict(pair for bound in self.bound for pair in bound.logarithms)
        return np.array([signs.get(k, 0) for k in range(len(self.coefficients))], int)

    @property
    def deviations(self) -> tuple[str, ...]:
        """The names of the random terms' standard deviations."""
        return tuple(parameter.name for parameter in self.parameters if parameter.is_sd)

    def varying(self, coefficient: int) -> tuple[str, int] | None:
        """A random coefficient's distribution, and the position of its scale among `names`."""
        for bound in self.bound:
            if coefficient in bound.varied:
                name = f"sd.{self.coefficients[coefficient]}"
                shared = name not in (parameter.name for parameter in bound.parameters)
                law = bound.laws[bound.varied.index(coefficient)]
                return law, self.names.index(bound.parameters[0].name if shared else name)
        return None

    def ties(self, data: ChoiceData) -> bool:
        """Whether some random term ties a person's cases together."""
        repeated = data.panel is not None and data.panel.max() + 1 < len(data)
        return bool(repeated) and not all(term.per_occasion for term in self.random)

    def panel(self, data: ChoiceData) -> Int[np.ndarray, " N"] | None:
        """The person of each case, if the unit of the likelihood is a person."""
        if data.panel is None or not self.ties(data):
            return None
        if data.weights is not None and (differs := differs_within(data.panel, data.weights)).any():
            raise DataError(
                f"The weight differs between one person's cases ({listing(data.cases[differs])}). "
                "With a random term that is constant for a person, give each person one weight."
            )
        return data.panel

    def owners(self, data: ChoiceData) -> tuple[Int[np.ndarray, " N"], pd.Index]:
        """Whose random terms each case has, as positions among the ids of people or of cases."""
        panel, people = data.panel, data.people
        if panel is None or people is None or (len(people) < len(data) and not self.ties(data)):
            return np.arange(len(data)), data.cases.to_flat_index()
        return panel, people

    def units(self, spread: Float[np.ndarray, " K"]) -> Float[np.ndarray, " Q"]:
        """The natural size of each of `parameters`, given that of each column."""
        return np.array(
            [
                p.unit if p.column is None or p.relative else 1 / spread[p.column]
                for p in self.parameters
            ]
        )

    def utilities(self, layout: Layout) -> Utilities:
        linear = np.ones(len(self.coefficients) + 1)
        linear[[k for bound in self.bound if not bound.normal for k in bound.varied]] = 0
        return Utilities(layout, linear, tuple(bound.effect for bound in self.bound), self.spans)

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
        """The coefficients, the parameters of Σ, and those of the random terms."""
        entries = (self._entry_name(i, j) for i, j in self.entries)
        return (*self.coefficients, *entries, *(parameter.name for parameter in self.parameters))

    def _entry_name(self, i: int, j: int) -> str:
        return f"cov.{self.other_labels[i]}.{self.other_labels[j]}"

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of the three parts of a vector that is ordered as `names`."""
        return np.split(vector, np.cumsum([len(self.coefficients), len(self.entries)]))

    def covariance(self, vector: Float[np.ndarray, " P"]) -> Float[np.ndarray, "D D"]:
        """Σ, from a vector in the order of `names`."""
        return self.structure._assemble(self.default_covariance, self.split(vector)[1])

    def contrasts(self, matrix: Float[np.ndarray, "D D"]) -> tuple[np.ndarray, np.ndarray]:
        """Σ's principal contrasts of all J errors, least first, which do not depend on the base:
        each one's standard deviation as a share of the largest, and their weights in rows."""
        centre = np.eye(len(matrix) + 1) - 1 / (len(matrix) + 1)
        values, vectors = np.linalg.eigh(centre[:, self.others] @ matrix @ centre[self.others] - 1)
        return np.sqrt(np.maximum(values[1:], 0) / values[-1]), vectors.T[1:]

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
        refusal = f"{argument} names {{}}, which is not a parameter of this model."
        for name, value in resolved(params.items(), [*cells | place], refusal, self.names).items():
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
        for k in np.flatnonzero(
            (self.log_signs != 0) & (np.abs(self.split(vector)[0]) > LARGEST_LOG)
        ):
            raise ModelError(
                f"{argument} gives {self.names[k]!r} the value {vector[k]:g}, but that parameter "
                "is the logarithm of the coefficient's size. Give the logarithm."
            )
        for parameter, value in zip(self.parameters, self.split(vector)[2], strict=True):
            if abs(value) > parameter.limit or (parameter.is_sd and value < 0):
                least = 0 if parameter.is_sd else -parameter.limit
                raise ModelError(
                    f"{argument} gives {parameter.name!r} the value {value:g}. It must lie between "
                    f"{least:g} and {parameter.limit:g}."
                )
        return vector

    def correlations(self, vector: Vector, argument: str) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each correlated term, the positions of its correlations among `parameters`, and a
        valid matrix that has those of them that are not NaN."""
        found, values = [], self.split(vector)[2]
        for bound, span in zip(self.bound, self.spans, strict=True):
            positions = np.array([k for k in range(*span) if self.parameters[k].pair], np.int32)
            if len(positions):
                given = np.eye(bound.effect.size)
                given[np.triu_indices(len(given), 1)] = values[positions]
                fault = f"The matrix of correlations in {argument} {{}}. Check its corr.* entries."
                entries = given[np.triu_indices(len(given))][1:]
                found.append((positions, Full()._complete(np.eye(len(given)), entries, fault)))
        return found

    def complete(self, vector: Vector, argument: str) -> Vector:
        """Check the covariances and correlations, and give neutral values to those that are NaN."""
        vector = vector.copy()
        _, entries, terms = self.split(vector)
        fault = (
            f"The error covariance in {argument} {{}}. Check its cov.* entries, which are for "
            "differences from the base, with the first difference at variance 1."
        )
        matrix = self.structure._complete(self.default_covariance, entries, fault)
        entries[:] = matrix[tuple(self.entries.T)]
        for positions, matrix in self.correlations(vector, argument):
            terms[positions] = matrix[np.triu_indices(len(matrix), 1)]
        return vector

    def read_all(self, params: Params) -> Vector:
        """Valid values for every parameter."""
        vector = self.read(params, "params")
        if missing := [n for n, value in zip(self.names, vector, strict=True) if np.isnan(value)]:
            raise ModelError(
                f"params has no value for {listing(map(repr, missing), 12)}. Add them."
            )
        return self.complete(vector, "params")

    def values(self, vector: Vector) -> Values:
        coefficients, _, terms = self.split(vector)
        padded = np.insert(self.covariance(vector), self.base, 0, axis=0)
        return Values(np.append(coefficients, 0), np.insert(padded, self.base, 0, axis=1), terms)


def _number(value: Any, context: str) -> float:
    try:
        if np.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{context} the value {value!r}. Give a finite number.")
