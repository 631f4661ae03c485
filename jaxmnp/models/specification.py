"""A model bound to data: the names of its parameters, and what values for them mean."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Encoding, Layout, differs_within
from jaxmnp.data.choice_data import variables_of
from jaxmnp.data.formula.parse import COLUMNS, MEMBERSHIP, SCALE
from jaxmnp.errors import DataError, ModelError, listing
from jaxmnp.models.classes import ClassLayout, LatentClasses, class_label
from jaxmnp.models.custom_utility import Utility
from jaxmnp.models.form import Form, on_two_levels, price_name, unscaled_constants
from jaxmnp.models.kernel import Errors, Kernel
from jaxmnp.models.learned import fitted_encoding
from jaxmnp.models.model import Model
from jaxmnp.models.named_values import Params, read_named
from jaxmnp.models.outcome import Choice, Outcome
from jaxmnp.models.parameter_blocks import (
    Blocks,
    CoefficientBlock,
    CovarianceBlock,
    LinearBlock,
    ParameterBlock,
    Pilot,
    TermBlock,
)
from jaxmnp.models.scale import RandomScale
from jaxmnp.models.terms import custom
from jaxmnp.models.terms.base import BoundTerm, Context, Parameter, RandomTerm
from jaxmnp.models.terms.components import ErrorComponents, groups_only
from jaxmnp.models.utility import ClassPositions, Utilities, Values
from jaxmnp.numerics.normal_mixtures import GUMBEL_VARIANCE

Vector = Float[np.ndarray, " P"]


@dataclass(frozen=True)
class Specification:
    """The parameters of a model on some data. It holds no data, and compares by value.

    Attributes:
        coefficients: The names of the design's columns. With latent classes, these and
            `bound_terms` are those of one class, while the blocks have those of all classes.
        random: The model's random terms, and then any random scale.
        price: In willingness-to-pay space, the name of the price's coefficient.
        scale_columns, membership_columns: The names of those columns of the design.
        scales_constants: Whether a scale multiplies the constants too.
        outside: The position of an opt-out.
        columns: The names of the variables that a `Utility` or a user's term reads.
    """

    alternatives: tuple[str, ...]
    base: int
    coefficients: tuple[str, ...]
    kernel: Kernel
    random: tuple[RandomTerm, ...] = ()
    outcome: Outcome = field(default_factory=Choice)
    function: Utility | None = None
    price: str | None = None
    scale_columns: tuple[str, ...] = ()
    scales_constants: bool = True
    classes: LatentClasses | None = None
    membership_columns: tuple[str, ...] = ()
    outside: int | None = None
    columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: Model, encoding: Encoding) -> "Specification":
        """The model on data that have this encoding."""
        random = tuple(model.random)
        scale_columns = encoding.added_names(SCALE)
        if model.scale is not None:
            scale_columns = model.scale._column_names(scale_columns)
        if model.scale is not None and model.scale.random:
            random += (RandomScale(),)
        outside = encoding.outside
        return cls(
            alternatives=encoding.alternatives,
            base=encoding.base,
            coefficients=encoding.names,
            kernel=model._kernel.among(encoding.alternatives),
            random=random,
            function=model.utility,
            price=None if model.wtp is None else price_name(model.wtp, encoding.names),
            scale_columns=scale_columns,
            scales_constants=model.scale is None or model.scale.constants,
            classes=model.classes,
            membership_columns=encoding.added_names(MEMBERSHIP),
            outside=None if outside is None else encoding.alternatives.index(outside),
            columns=model._columns,
        )

    @classmethod
    def learn(cls, model: Model, data: ChoiceData) -> tuple["Specification", Encoding]:
        """The model on these data, and the encoding that turns them into its design."""
        validation.instance("model", model, Model, "Probit('cost + time')")
        encoding = fitted_encoding(model, data)
        learned = cls.of(model, encoding)
        if variables_of(data).sampled is not None:
            learned.check_sampled(encoding)
        if model._columns:
            _check_numeric(encoding)
        for names in (learned.one_class.names, learned.names):
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise ModelError(
                    f"Two parameters have the name {listing(map(repr, repeated))}. Put a "
                    "coefficient in one random term only, or in one of a person's and one "
                    "per_occasion; use one term of each other kind; or rename a group or a "
                    "Utility's parameter."
                )
        return learned, encoding

    def among(self, encoding: Encoding) -> "Specification | None":
        """With the encoding's further alternatives, or None if those would need parameters."""
        wider = replace(self, alternatives=encoding.alternatives, coefficients=encoding.names)
        wider = replace(wider, kernel=self.kernel.among(encoding.alternatives))
        try:
            matrix = wider.default_covariance[: len(self.others), : len(self.others)]
            same = wider.names == self.names and np.allclose(matrix, self.default_covariance)
        except ModelError:
            return None
        return wider if same else None

    def groups_alternatives(self, outside: str | None) -> bool:
        """Whether nests or random terms go by the labels of alternatives other than an opt-out."""
        for term, bound in zip(self.random, self.bound_terms, strict=True):
            is_opt_out_error = isinstance(term, ErrorComponents) and groups_only(term, outside)
            if not (bound.varied or is_opt_out_error or isinstance(term, RandomScale)):
                return True
        return self.kernel.groups_alternatives

    def check_sampled(self, encoding: Encoding) -> None:
        """Refuse data whose alternatives are sampled from many, if some parameter goes by label."""
        wider = encoding.among((*self.alternatives, ""))
        if self.among(wider) is None or self.groups_alternatives(encoding.outside):
            raise ModelError(
                "The alternatives are sampled from so many that none can have parameters of its "
                "own. Use the formula's first part alone, as in 'km | 0'; random coefficients as "
                "the only random terms; no nests; and for a probit, covariance=Independent(). If "
                "the alternatives are few enough, list them in alternatives=."
            )

    @property
    def _context(self) -> Context:
        return Context(
            self.alternatives, self.base, self.coefficients, (), self.columns, self.outside
        )

    @cached_property
    def bound_terms(self) -> tuple[BoundTerm, ...]:
        context = self._context
        built_in = [term for term in self.random if not term._is_custom]
        of_people = [term._bind(context) for term in built_in if not term.per_occasion]
        between = [
            (self.coefficients[k], distribution)
            for bound in of_people
            for k, distribution in zip(bound.varied, bound.distributions, strict=False)
        ]
        context = context._replace(between=tuple(between))
        return tuple(
            custom.bind(term, context) if term._is_custom else term._bind(context)
            for term in self.random
        )

    @cached_property
    def spans(self) -> tuple[tuple[int, int], ...]:
        """Where each term's parameters begin and end among those of one class."""
        counts = [len(bound.parameters) for bound in self.bound_terms]
        return tuple(pairwise(accumulate(counts, initial=0)))

    @property
    def term_parameters(self) -> tuple[Parameter, ...]:
        """Those of all the random terms, with positions that count among all."""
        return self.term_block.parameters

    @property
    def varied(self) -> list[int]:
        """The positions of the random coefficients, term by term. Two terms may list the same."""
        return [k for bound in self.bound_terms for k in bound.varied]

    @property
    def has_normal_terms(self) -> bool:
        """Whether all that is random in utility, but for the kernel, is normal."""
        return all(term.normal for term in self.bound_terms) and not self.form.random_multiplier

    @cached_property
    def one_class(self) -> "Specification":
        """The model within a latent class; without classes, the model itself."""
        return self if self.classes is None else replace(self, classes=None, membership_columns=())

    @property
    def class_count(self) -> int:
        return 1 if self.classes is None else self.classes.count

    @cached_property
    def class_layout(self) -> ClassLayout | None:
        if self.classes is None:
            return None
        one = self.one_class
        return ClassLayout.of(
            self.classes, self.coefficients, one.utility_block.names, one.term_block
        )

    @cached_property
    def class_positions(self) -> Int[np.ndarray, "C one"]:
        """For each class, the positions among `names` of the parameters of `one_class`."""
        layout = self.class_layout
        blocks = self.split(np.arange(len(self.names)))
        parts = []
        for name, positions in blocks._replace(membership=np.zeros(0, int))._asdict().items():
            if layout is not None and name in layout._fields:
                parts.append(positions[getattr(layout, name).positions])
            else:
                parts.append(np.tile(positions, (self.class_count, 1)))
        return np.concatenate(parts, axis=1)

    @property
    def in_preference_space(self) -> "Specification":
        """One class's linear model, with the same coefficients and additive random terms."""
        random = tuple(term for term in self.random if not isinstance(term, RandomScale))
        plain = Specification(self.alternatives, self.base, self.coefficients, self.kernel, random)
        return replace(plain, outcome=self.outcome, outside=self.outside, columns=self.columns)

    @property
    def nonlinear_options(self) -> list[str]:
        """The model's options that make utility more than Xβ plus random terms."""
        present = {
            "classes=": self.classes is not None,
            "scale=": bool(self.scale_columns) or self.form.scale_term is not None,
            "wtp=": self.price is not None,
            "utility=": self.function is not None,
        }
        return [option for option, is_present in present.items() if is_present]

    @cached_property
    def form(self) -> Form:
        varied = set(self.varied)
        price = None if self.price is None else self.coefficients.index(self.price)
        is_scale = [isinstance(term, RandomScale) for term in self.random]
        return Form(
            function=self.function,
            outside=None if self.function is None else self.outside,
            price=price,
            random_price=price in varied,
            scale_term=is_scale.index(True) if any(is_scale) else None,
            unscaled=() if self.scales_constants else unscaled_constants(self.coefficients, varied),
            within=tuple(on_two_levels(self.bound_terms)),
        )

    @cached_property
    def log_signs(self) -> Int[np.ndarray, " K"]:
        """±1 for a coefficient of that sign whose parameter is the log of its size; else 0."""
        signs = dict(pair for bound in self.bound_terms for pair in bound.logarithms)
        return np.array([signs.get(k, 0) for k in range(len(self.coefficients))], int)

    @property
    def deviations(self) -> tuple[str, ...]:
        """The names of the random terms' standard deviations."""
        return tuple(parameter.name for parameter in self.term_parameters if parameter.is_sd)

    @property
    def effect_distributions(self) -> tuple[str, ...]:
        """The name of the distribution of each of a person's coefficients and effects."""
        each = (term.distributions or ("normal",) * term.effect.size for term in self.bound_terms)
        return tuple(name for names in each for name in names)

    def distribution(self, coefficient: int) -> str | None:
        """The name of a coefficient's distribution, if it is random."""
        for bound in self.bound_terms:
            if coefficient in bound.varied:
                return bound.distributions[bound.varied.index(coefficient)]
        return None

    def has_person_terms(self, data: ChoiceData) -> bool:
        """Whether a random term or a latent class ties a person's cases together."""
        repeated = data.panel is not None and data.panel.max() + 1 < len(data)
        return bool(repeated) and self.remembers_people

    @property
    def remembers_people(self) -> bool:
        """Whether a person's choices would be tied together, if they made several."""
        return self.classes is not None or not all(term.per_occasion for term in self.random)

    def panel(self, data: ChoiceData) -> Int[np.ndarray, " N"] | None:
        """The person of each case, if the likelihood is a product over people, not over cases."""
        if data.panel is None or not self.has_person_terms(data):
            return None
        if data.weights is None:
            return data.panel
        differs = differs_within(data.panel, data.weights)
        if differs.any():
            raise DataError(
                f"The weight differs between one person's cases ({listing(data.cases[differs])}). "
                "With latent classes, or a random term that is constant for a person, give each "
                "person one weight."
            )
        return data.panel

    def decision_makers(self, data: ChoiceData) -> tuple[Int[np.ndarray, " N"], pd.Index]:
        """The decision maker of each case, and their ids: those of people, or else of cases."""
        panel = data.panel
        people = data.people
        if (
            panel is None
            or people is None
            or (len(people) < len(data) and not self.has_person_terms(data))
        ):
            return np.arange(len(data)), data.cases.to_flat_index()
        return panel, people

    def utilities(self, layout: Layout) -> Utilities:
        form = self.form
        in_mean = np.ones(len(self.coefficients) + 1)
        for bound in self.bound_terms:
            if not bound.normal:
                in_mean[[k for k in bound.varied if k not in bound.within]] = 0
        in_mean[list(form.unscaled)] = 0
        known = None
        if form.price is not None:
            in_mean[form.price] = 0
            known = -np.eye(len(in_mean))[form.price]
        classes = None
        if (copies := self.class_layout) is not None:
            padding = len(copies.coefficients.names)
            coefficients = np.insert(copies.coefficients.positions, len(in_mean) - 1, padding, 1)
            classes = ClassPositions(coefficients, copies.utility.positions, copies.terms.positions)
        effects = tuple(bound.effect for bound in self.bound_terms)
        return Utilities(layout, in_mean, effects, self.spans, form, known, classes)

    @cached_property
    def others(self) -> np.ndarray:
        """The positions of the alternatives other than the base, which index Σ."""
        return np.delete(np.arange(len(self.alternatives)), self.base)

    @cached_property
    def other_labels(self) -> list[str]:
        return [self.alternatives[j] for j in self.others]

    @cached_property
    def coefficient_block(self) -> CoefficientBlock:
        if self.class_layout is None:
            columns = np.arange(len(self.coefficients))
            return CoefficientBlock(self.coefficients, self.log_signs, columns)
        copies = self.class_layout.coefficients
        return CoefficientBlock(copies.names, self.log_signs[copies.source], copies.source)

    @cached_property
    def utility_block(self) -> LinearBlock:
        if self.function is None:
            return LinearBlock("utility", ())
        starts = self.function._start_vector
        if self.class_layout is None:
            return LinearBlock("utility", self.function.names, tuple(starts))
        copies = self.class_layout.utility
        return LinearBlock("utility", copies.names, tuple(starts[copies.source]))

    @cached_property
    def covariance_block(self) -> CovarianceBlock:
        return CovarianceBlock(self.kernel.covariance, self.alternatives, self.base)

    @cached_property
    def kernel_block(self) -> ParameterBlock:
        return self.kernel.block(self._context)

    @cached_property
    def term_block(self) -> TermBlock:
        if self.class_layout is not None:
            return self.class_layout.term_block(self.one_class.term_block)
        parameters = tuple(
            parameter._replace(signs=tuple(first + k for k in parameter.signs))
            for bound, (first, _) in zip(self.bound_terms, self.spans, strict=True)
            for parameter in bound.parameters
        )
        return TermBlock(parameters, self.bound_terms, self.spans)

    @cached_property
    def blocks(self) -> Blocks[ParameterBlock]:
        membership = tuple(
            f"{class_label(c)}:{name}"
            for c in range(1, self.class_count)
            for name in self.membership_columns
        )
        return Blocks(
            coefficients=self.coefficient_block,
            utility=self.utility_block,
            covariance=self.covariance_block,
            kernel=self.kernel_block,
            membership=LinearBlock("membership", membership),
            scale=LinearBlock("scale", tuple(f"scale.{name}" for name in self.scale_columns)),
            terms=self.term_block,
        )

    @cached_property
    def entries(self) -> np.ndarray:
        """The row and column in Σ of each covariance parameter."""
        return self.covariance_block.entries

    @cached_property
    def default_covariance(self) -> Float[np.ndarray, "D D"]:
        return self.covariance_block.default

    @cached_property
    def has_independent_errors(self) -> bool:
        """Whether every Σ that the structure allows is that of independent errors."""
        return self.covariance_block.has_independent_errors

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of all the parameters, block by block."""
        return tuple(name for block in self.blocks for name in block.names)

    @cached_property
    def _block_ends(self) -> list[int]:
        return list(accumulate(len(block.names) for block in self.blocks))

    def split(self, vector: np.ndarray) -> Blocks[np.ndarray]:
        """Views of each block's part of a vector that is ordered as `names`."""
        return Blocks(*np.split(vector, self._block_ends[:-1]))

    def _by_block(self, vector: np.ndarray) -> Iterator[tuple[ParameterBlock, np.ndarray]]:
        return zip(self.blocks, self.split(vector), strict=True)

    def covariance(self, vector: Vector) -> Float[np.ndarray, "D D"]:
        """Σ, from a vector in the order of `names`."""
        return self.covariance_block.matrix(self.split(vector).covariance)

    def error_covariance(self, vector: Vector) -> Float[np.ndarray, "D D"]:
        """That of the errors' differences from the base: Σ, unless nests correlate the errors."""
        correlation = self.kernel.correlation(self.split(vector).kernel)
        if correlation is None:
            return self.covariance(vector)
        differences = np.insert(np.eye(len(self.others)), self.base, -1, axis=1)
        return GUMBEL_VARIANCE * differences @ correlation @ differences.T

    def errors(self, vector: Vector) -> Errors:
        """The kernel at these values. Its Cholesky factor is NaN if they give no valid Σ."""
        matrix = self.covariance(vector)
        try:
            cholesky = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            cholesky = np.full(matrix.shape, np.nan)
        return Errors(np.insert(cholesky, self.base, 0, axis=0), self.split(vector).kernel)

    def principal_contrasts(
        self, matrix: Float[np.ndarray, "D D"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The principal components of all J errors' contrasts, which do not depend on the base.

        Returns:
            Each one's standard deviation as a share of the largest, least first; and their
            weights on the errors, in rows.
        """
        centring = np.eye(len(matrix) + 1) - 1 / (len(matrix) + 1)
        centred = centring[:, self.others] @ matrix @ centring[self.others]
        # Subtracting 1 gives the errors' mean, which is no contrast, the least eigenvalue.
        values, vectors = np.linalg.eigh(centred - 1)
        return np.sqrt(np.maximum(values[1:], 0) / values[-1]), vectors.T[1:]

    def read(self, params: Params | None, argument: str) -> Vector:
        """Named values in the order of `names`, with NaN for those not given."""
        vector = read_named(params, argument, self.names, self.covariance_block)
        for block, part in self._by_block(vector):
            block.check(part, argument)
        return vector

    def complete(self, vector: Vector, argument: str) -> Vector:
        """Check the covariances and correlations, and give neutral values to those that are NaN."""
        parts = [block.complete(part, argument) for block, part in self._by_block(vector)]
        return np.concatenate(parts)

    def start(self, pilot: Pilot, given: Vector) -> Vector:
        """Automatic starting values that suit the `given` ones. Those that are NaN are neutral."""
        return np.concatenate([block.start(pilot, part) for block, part in self._by_block(given)])

    def read_all(self, params: Params) -> Vector:
        """Valid values for every parameter."""
        vector = self.read(params, "params")
        if missing := [n for n, value in zip(self.names, vector, strict=True) if np.isnan(value)]:
            raise ModelError(
                f"params has no value for {listing(map(repr, missing), 12)}. Add them."
            )
        return self.complete(vector, "params")

    def values(self, vector: Vector) -> Values:
        return Values(*(block.value(part) for block, part in self._by_block(vector)))


def _check_numeric(encoding: Encoding) -> None:
    if text := encoding.levels[encoding.formula.added_positions[COLUMNS]]:
        raise ModelError(
            f"The columns of a Utility or a term must be numbers, and {listing(map(repr, text))} "
            "has categories. Make a column of 0 and 1 for each, or put it in the formula."
        )
