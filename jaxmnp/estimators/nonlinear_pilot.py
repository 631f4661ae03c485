"""Starts and scales for the options that make utility nonlinear, from those of the plain logit."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmnp.data import Design
from jaxmnp.errors import ModelError, listing
from jaxmnp.models.form import Form
from jaxmnp.models.identification import coefficient_sets_scale
from jaxmnp.models.parameter_blocks import Pilot, refuse_collinear
from jaxmnp.models.specification import Specification, Vector
from jaxmnp.models.utility_checks import check_values
from jaxmnp.numerics.devices import computing
from jaxmnp.runtime.hosts import Hosts

# A Utility's slopes only scale its parameters, for which about so many cases are enough.
_SLOPE_CASES = 1024
# A slope may be zero at the start alone, as a power's is while its coefficient is zero. So it is
# also taken this far away, as a share of each parameter's size or of 1.
_NUDGE = 0.1
# Values of a Utility that differ by less than this share of their size are equal but for rounding.
_ROUNDING = 1e-8


def fixed_in_logit(specification: Specification, fixed: Vector) -> Float[np.ndarray, " K"]:
    """The plain logit's fixed coefficients: those that every class fixes. The others are NaN."""
    one = specification.one_class
    by_class = [one.split(row).coefficients for row in fixed[specification.class_positions]]
    coefficients = one.coefficient_block.typical(np.mean(by_class, axis=0))
    if (price := one.form.price) is None:
        return coefficients
    # Against a price that is not known yet, any fixed value will do for a start.
    in_utility = -np.nan_to_num(coefficients[price]) * coefficients
    in_utility[price] = coefficients[price]
    return in_utility


def extended(
    pilot: Pilot, specification: Specification, design: Design, fixed: Vector, hosts: Hosts
) -> Pilot:
    """From the plain logit's pilot to the model's."""
    free = np.isnan(fixed_in_logit(specification, fixed))
    if specification.price is not None:
        pilot = _in_money(pilot, specification, free)
    information = {}
    if design.scale is not None:
        information["scale"] = _scale_information(specification, design, fixed, hosts)
    if specification.function is not None:
        information["utility"] = np.diag(_squared_slopes(specification.form, design, hosts))
    if (layout := specification.class_layout) is not None:
        assert design.membership is not None
        others = np.eye(specification.class_count - 1)
        information["membership"] = np.kron(
            others, _mean_products(design.membership, design, hosts)
        )
        if specification.function is not None:
            information["utility"] = layout.utility.information(information["utility"])
        of_one = np.zeros((len(free), len(free)))
        of_one[np.ix_(free, free)] = pilot.cholesky.T @ pilot.cholesky
        estimated = np.isnan(specification.split(fixed).coefficients)
        of_all = layout.coefficients.information(of_one)[np.ix_(estimated, estimated)]
        pilot = pilot._replace(
            coefficients=pilot.coefficients[layout.coefficients.source],
            cholesky=np.linalg.cholesky(of_all).T,
        )
    return pilot._replace(information=information)


def _in_money(pilot: Pilot, specification: Specification, free: Bool[np.ndarray, " K"]) -> Pilot:
    """In willingness-to-pay space, where β = -β_price w."""
    price = specification.form.price
    assert price is not None
    beta = pilot.coefficients
    if beta[price] == 0:
        raise ModelError(
            f"The coefficient of {specification.price!r} is 0, so nothing has a value in money. "
            "Do not fix it there, or leave out wtp=."
        )
    # A distribution of one sign keeps it, whatever the plain logit says.
    of_price = (specification.log_signs[price] or np.sign(beta[price])) * abs(beta[price])
    coefficients = -beta / of_price
    jacobian = -of_price * np.eye(len(beta))
    jacobian[:, price] = -coefficients
    jacobian[price, price] = 1
    coefficients[price] = of_price
    column_scale = pilot.column_scale * abs(of_price)
    column_scale[price] = 1 / abs(of_price)
    return pilot._replace(
        coefficients=coefficients,
        cholesky=pilot.cholesky @ jacobian[np.ix_(free, free)],
        column_scale=column_scale,
    )


def _mean_products(
    columns: Float[np.ndarray, "N Q"], design: Design, hosts: Hosts
) -> Float[np.ndarray, "Q Q"]:
    products, total = hosts.total(columns.T * design.weight @ columns, design.weight.sum())
    return products / total


def _scale_information(
    specification: Specification, design: Design, fixed: Vector, hosts: Hosts
) -> Float[np.ndarray, "Z Z"]:
    """Refuse a scale that can change in all cases alike, unless a coefficient fixes its level."""
    assert design.scale is not None
    with_constant = np.column_stack([design.scale, np.ones(len(design.scale))])
    products = _mean_products(with_constant, design, hosts)
    free = np.isnan(specification.split(fixed).scale)
    if not coefficient_sets_scale(specification, fixed):
        checked = np.append(free, True)
        names = [specification.blocks.scale.names[k] for k in np.flatnonzero(free)]
        refuse_collinear(products[np.ix_(checked, checked)], names)
    return products[:-1, :-1]


def _squared_slopes(form: Form, design: Design, hosts: Hosts) -> Float[np.ndarray, " U"]:
    """How much each parameter moves the differences of utility; 1 for one that moves none."""
    function = form.function
    assert function is not None
    assert design.columns is not None
    seen = form.seen_by_function(design.available)
    cases = slice(None, None, max(1, len(design.weight) // _SLOPE_CASES))
    columns = design.columns[cases]
    available = design.available[cases]
    start = function._start_vector
    nudged = start + _NUDGE * np.maximum(np.abs(start), 1) * np.cos(np.arange(len(start)))

    def local() -> Float[np.ndarray, "2 U"]:
        check_values(function, design._replace(available=seen))
        with computing():
            slopes_at = jax.jit(jax.vmap(jax.jacfwd(function._evaluate), (0, None, None)))
            slopes = np.asarray(slopes_at(np.array([start, nudged]), columns, seen[cases]))
        if (bad := ~np.isfinite(slopes[0]).all(axis=(0, 1))).any():
            names = listing(repr(function.names[k]) for k in np.flatnonzero(bad))
            raise ModelError(
                f"{function._title} has no finite slope in {names} at the start. Change start=, "
                "or keep the columns away from where it has none, such as a power's zero."
            )
        where = available[..., None]
        return np.nan_to_num(slopes.var(axis=2, where=where).mean(axis=1), posinf=0)

    at_start, nearby = hosts.total(hosts.attempt(local)) / hosts.count
    found = np.where(at_start > _ROUNDING * nearby, at_start, nearby)
    return np.where(found > _ROUNDING**2 * found.max(initial=0), found, 1)
