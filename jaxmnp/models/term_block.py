"""The block that holds the random terms' parameters, or a simple kernel's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.errors import ModelError, listing
from jaxmnp.models.covariance import Full
from jaxmnp.models.parameter_blocks import (
    TAKEN_AS_KNOWN,
    BlockValues,
    Copies,
    ParameterBlock,
    Pilot,
)
from jaxmnp.models.term_transform import TermTransform
from jaxmnp.models.terms.base import BoundTerm, Parameter


@dataclass(frozen=True)
class ScalarBlock(ParameterBlock):
    """Parameters that are each described by a `Parameter`."""

    parameters: tuple[Parameter, ...]

    heading = "Kernel"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def variances(self) -> Bool[np.ndarray, " Q"]:
        return np.array([parameter.is_sd for parameter in self.parameters], bool)

    def on_boundary(self, at_limit: list[str], where: str) -> str:
        return f"A parameter is estimated at the limit of its range, {where}. {TAKEN_AS_KNOWN}"

    def scales(self, column_scale: Float[np.ndarray, " K"]) -> BlockValues:
        """The natural size of each parameter, given the size of each coefficient's variable."""
        return np.array(
            [
                p.scale if p.column is None or p.relative else 1 / column_scale[p.column]
                for p in self.parameters
            ]
        )

    def correlations(self, given: BlockValues, argument: str) -> list[tuple[Any, Any]]:
        """For each matrix of correlations: its parameters' positions, and a valid value of it."""
        message = f"The matrix of correlations in {argument} {{}}. Check its corr.* entries."
        pairs = {k: p.pair for k, p in enumerate(self.parameters) if p.pair}
        firsts = [place for place, pair in enumerate(pairs.values()) if pair == (0, 1)]
        matrices = []
        for positions in np.split(np.array(list(pairs), np.int32), firsts)[1:]:
            size = pairs[positions[-1]][1] + 1
            matrix = np.eye(size)
            matrix[np.triu_indices(size, 1)] = given[positions]
            entries = matrix[np.triu_indices(size)][1:]
            matrices.append((positions, Full()._complete(np.eye(size), entries, message)))
        return matrices

    def check(self, given: BlockValues, argument: str) -> None:
        for parameter, value in zip(self.parameters, given, strict=True):
            least = 0 if parameter.is_sd else -parameter.limit
            if value < least or value > parameter.limit:
                raise ModelError(
                    f"{argument} gives {parameter.name!r} the value {value:g}. It must lie between "
                    f"{least:g} and {parameter.limit:g}."
                )

    def complete(self, given: BlockValues, argument: str) -> BlockValues:
        completed = given.copy()
        for positions, matrix in self.correlations(given, argument):
            completed[positions] = matrix[np.triu_indices(len(matrix), 1)]
        return completed

    def start(self, pilot: Pilot, given: BlockValues) -> BlockValues:
        starts = np.array([np.nan if p.pair else p.start for p in self.parameters])
        return starts * self.scales(pilot.column_scale)

    def transform(self, pilot: Pilot, fixed: BlockValues) -> TermTransform:
        correlations = self.correlations(self.complete(fixed, "fixed"), "fixed")
        return TermTransform.build(
            self.parameters, fixed, self.scales(pilot.column_scale), correlations
        )


@dataclass(frozen=True)
class TermBlock(ScalarBlock):
    """The parameters of all the random terms. `spans` says where each term's lie among them."""

    terms: tuple[BoundTerm, ...]
    spans: tuple[tuple[int, int], ...]

    heading = "Random terms"
    is_taste = True

    def go_together(self, first: int, last: int) -> bool:
        """Whether the term with this span has more than independent standard deviations."""
        return not all(parameter.is_sd for parameter in self.parameters[first:last])

    def copied(self, copies: Copies) -> "TermBlock":
        parameters: list[Any] = [None] * len(copies.names)
        terms = {}
        for positions in copies.positions.tolist():
            for parameter, position in zip(self.parameters, positions, strict=True):
                signs = tuple(positions[k] for k in parameter.signs)
                parameters[position] = parameter._replace(name=copies.names[position], signs=signs)
            for term, (first, last) in zip(self.terms, self.spans, strict=True):
                # Only a term whose parameters go together needs its span, and those stay adjacent.
                if self.go_together(first, last):
                    terms[positions[first], positions[first] + last - first] = term
        return TermBlock(tuple(parameters), tuple(terms.values()), tuple(terms))

    def on_boundary(self, at_limit: list[str], where: str) -> str:
        fault = "The random coefficients' matrix of correlations is singular"
        if at_limit:
            fault = f"{listing(map(repr, at_limit))} is estimated at the limit of its range"
        return (
            f"{fault}, {where}, where there is no standard error. {TAKEN_AS_KNOWN} The data may "
            "not support so free a random term."
        )

    def start(self, pilot: Pilot, given: BlockValues) -> BlockValues:
        starts = super().start(pilot, given)
        scales = self.scales(pilot.column_scale)
        for term, span in zip(self.terms, self.spans, strict=True):
            if term.start_from_data:
                part = slice(*span)
                starts[part] = term.start_from_data(pilot.unexplained(), given[part]) * scales[part]
        return starts
