"""A fit carried over to a market, with a constant for each of the market's alternatives."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmnp import validation
from jaxmnp.data import ChoiceData, Encoding
from jaxmnp.data.choice_data import among, respelled, variables_of
from jaxmnp.data.formula.coding import Coding
from jaxmnp.data.formula.parse import CASE, with_constants
from jaxmnp.data.labels import label, match
from jaxmnp.errors import ModelError, listing, suggestion, warn
from jaxmnp.models.learned import with_encoding
from jaxmnp.models.model import Model
from jaxmnp.models.specification import Specification
from jaxmnp.postestimation.fitted import FittedModel
from jaxmnp.postestimation.other_data import check_markets
from jaxmnp.postestimation.utility_products import check_new_alternatives


class Extended(NamedTuple):
    """A fit whose new constants are 0 and fixed. Its parameters are the old ones @ `carried`."""

    fit: FittedModel
    carried: Float[np.ndarray, "old new"]
    new_alternatives: tuple[str, ...]

    def moves(self, alternatives: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k new"]:
        """How the parameters change as each of these alternatives gains a unit of utility."""
        specification = self.fit.specification
        by_alternative = np.zeros((len(specification.alternatives), len(specification.names)))
        for j, name in zip(specification.others, specification.other_labels, strict=True):
            k = specification.coefficients.index(f"{name}:Intercept")
            if specification.distribution(k) not in (None, "normal", "uniform", "triangular"):
                raise ModelError(
                    f"The constant of {name!r} is {specification.distribution(k)}, so it cannot "
                    "move by the same amount for everyone. Make it normal."
                )
            by_alternative[j, specification.class_positions[:, k]] = 1
        by_alternative[specification.base] = -by_alternative.sum(axis=0)
        return by_alternative[alternatives]


def _by_new_alternative(option: str, value: Any, new: tuple[str, ...]) -> dict[str, str]:
    """An option that gives one label for all the new alternatives, or a label for each."""
    if value is None:
        return {}
    if not new:
        raise ModelError(f"{option} is for a new alternative, and these data have none. Remove it.")
    if not validation.has_keys_and_values(value):
        return dict.fromkeys(new, label(value))
    by_alternative = {}
    for key, other in value.items():
        if (position := match(key, new)) is None:
            raise ModelError(
                f"{option} names {label(key)!r}, which is not a new alternative. "
                + suggestion(key, new)
            )
        by_alternative[new[position]] = label(other)
    return by_alternative


def _model(fit: FittedModel, new: tuple[str, ...], nest: Any) -> Model:
    model = fit.model
    placed = _by_new_alternative("nest=", nest, new)
    nests = getattr(model, "nests", None)
    if placed and nests is None:
        raise ModelError("nest= needs a fit with nests, and this one has none. Remove it.")
    for alternative, name in placed.items():
        nests = nests._with_member(alternative, name)  # type: ignore[union-attr]
    if placed:
        model = replace(model, nests=nests)  # type: ignore[call-arg]
    alone = [repr(name) for name in new if name not in placed]
    if alone and fit.specification.groups_alternatives(fit.encoding.outside):
        warn(
            f"A nest or a random term goes by labels, and takes {listing(alone)} to be in none of "
            "its groups. To put a new alternative in a nest, give nest=."
        )
    if fit.encoding.formula.constants:
        return model
    if fit.encoding.formula.parts[CASE]:
        raise ModelError(
            "The formula's second part has variables but no constants. Refit it with constants, "
            "and then calibrate."
        )
    return replace(model, formula=with_constants(model.formula))


def _carried(
    old: Specification, new: Specification, like: dict[str, str]
) -> Float[np.ndarray, "old new"]:
    """Each new parameter copies the old one of its name, or of the alternative it is `like`."""
    carried = 1.0 * (np.array(old.names)[:, None] == np.array(new.names))
    is_set = carried.any(axis=0)
    for k, name in enumerate(new.coefficients):
        positions = new.class_positions[:, k]
        if name.endswith(":Intercept"):
            is_set[positions] = True
        for alternative, other in like.items():
            if name.startswith(f"{alternative}:") and not is_set[positions].all():
                is_set[positions] = True
                # The base has no coefficients of the case's variables, which is to say zeros.
                if (source := other + name.removeprefix(alternative)) in old.coefficients:
                    carried[old.class_positions[:, old.coefficients.index(source)], positions] = 1
    if not carried.any(axis=1).all():
        raise ModelError(
            "The opt-out is this fit's base, so constants would rename its own. Refit with a "
            "product as base=, and then calibrate."
        )
    if unset := [name for name, known in zip(new.names, is_set, strict=True) if not known]:
        remedy = "Use a Logit, or Independent() errors, with no random term for each alternative"
        if set(unset) <= set(new.coefficient_block.names):
            remedy = "Say whose coefficients it shares, as in like={'tram': 'bus'}"
        elif set(unset) <= set(new.kernel_block.names):
            remedy = "Put it in a nest that already has two members"
        raise ModelError(
            f"The new alternative needs {listing(map(repr, unset))}, which its share does not "
            f"determine. {remedy}."
        )
    return carried


def extended(fit: FittedModel, market: ChoiceData, nest: Any, like: Any) -> Extended:
    old = fit.encoding
    if market is not fit.data:
        check_markets(old, fit.sample, [market])
    market = respelled(market, old.alternatives)
    new = old.unknown(market)
    # This refuses another opt-out than the fit's.
    old.among(old.alternatives + new).encode(market)
    market = among(market, old.alternatives + new, old.outside)
    model = _model(fit, new, nest)
    codings = list(old.codings)
    if not old.formula.constants:
        codings[CASE], _ = Coding.learn((), variables_of(market), {}, per_case=True, intercept=True)
    encoding = Encoding.of(model._formula, tuple(codings), market, old.base)
    specification = model._specification(encoding)

    similar = _by_new_alternative("like=", like, new)
    for alternative, other in similar.items():
        if (position := match(other, old.alternatives)) is None:
            raise ModelError(
                f"like= names {other!r}, which is not an alternative of the fit. "
                + suggestion(other, old.alternatives)
            )
        similar[alternative] = old.alternatives[position]
    carried = _carried(fit.specification, specification, similar)
    if new:
        check_new_alternatives(fit.specification, fit.params, old, fit.sample, new)
    details = replace(fit.details, starts=(), penalty=None, totals=tuple(fit.totals))
    on_market = replace(
        fit,
        model=with_encoding(model, encoding),
        specification=specification,
        encoding=encoding,
        data=market,
        estimation_data=fit.sample,
        params=fit.params @ carried,
        covariance=carried.T @ fit.covariance @ carried,
        fixed=~(~fit.fixed @ carried).astype(bool),
        llf=np.nan,
        details=details,
        path=None,
        clusters=None,
    )
    return Extended(on_market, carried, new)
