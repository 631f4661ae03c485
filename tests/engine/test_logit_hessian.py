"""The mixed logit's one-pass Hessian, against differences of a likelihood by quadrature."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxmnp as jm
from jaxmnp.engine.logit_hessian import LogitHessian
from jaxmnp.numerics import devices
from tests import exact
from tests.hessians import drawn, gap, one_replicate, second_differences, with_formula

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
FORMULA = "x + v | z"
DRAWS = 4096
FIXED_PART = {"b:Intercept": 0.3, "c:Intercept": -0.2, "b:z": 0.5, "c:z": -0.4}
# The two longest panels take several rows each.
LENGTHS = [30, 27, *(1 + np.arange(28) % 5)]
COEFFICIENT = {
    "normal": lambda m, s, e: m + s * e,
    "lognormal": lambda m, s, e: np.exp(m + s * e),
    "negative lognormal": lambda m, s, e: -np.exp(m + s * e),
    "uniform": lambda m, s, e: m + s * (2 * special.ndtr(e) - 1),
    "triangular": lambda m, s, e: stats.triang(0.5, m - s, 2 * s).ppf(special.ndtr(e)),
    "censored normal": lambda m, s, e: np.maximum(m + s * e, 0),
    "negative censored normal": lambda m, s, e: np.minimum(m + s * e, 0),
    "gamma": lambda m, s, e: special.gammainccinv(s**-2, special.ndtr(-e)) * s**2 * np.exp(m),
}


def frame():
    """A panel in which x is disliked and v is liked. Some people have no weight."""
    person = np.arange(len(LENGTHS)).repeat(LENGTHS)
    table = exact.frame(len(person))
    noise = np.random.default_rng(1).normal(size=len(table))
    weight = np.resize([1, 2, 3.5, 0, 1], len(LENGTHS))
    return table.assign(
        v=noise + table["y"] / 2, person=person.repeat(3), w=weight[person].repeat(3)
    )


def nodes(kink, count):
    """Gauss–Legendre rules for a standard normal, on each side of a kink."""
    x, w = special.roots_legendre(count)
    kink = kink if abs(kink) < 6.5 else 0
    halves = np.array([[kink + 6.5], [6.5 - kink]]) / 2
    e = (np.array([[-6.5], [kink]]) + halves * (x + 1)).ravel()
    return e, (halves * w).ravel() * stats.norm.pdf(e)


def log_likelihoods(table, p, kinds, panel):
    """Each decision maker's, and their weights. Only the coefficient of x may have a kink."""
    x, v, z, available, chosen = (
        table[name].to_numpy().reshape(-1, 3, 1) for name in ("x", "v", "z", "open", "y")
    )
    has_second = "v" in kinds or "loading.1.b" in p or "sd.near" in p
    kink = -p["x"] / p["sd.x"] if "censored" in kinds["x"] else 0
    first, first_weights = nodes(kink, 20 if has_second else 200)
    second, second_weights = nodes(0, 14) if has_second else (np.zeros(1), np.ones(1))
    first, second = (grid.ravel() for grid in np.meshgrid(first, second, indexing="ij"))
    rho = p.get("corr.x.v", 0)
    of_v = p["v"]
    if "v" in kinds:
        of_v = COEFFICIENT[kinds["v"]](of_v, p["sd.v"], rho * first + np.sqrt(1 - rho**2) * second)

    def by_alternative(name):
        return np.array([[p.get(name.format(label), 0)] for label in "abc"])

    loadings = by_alternative("loading.1.{}") + p.get("sd.near", 0) * np.array([[0], [1], [1]])
    utility = by_alternative("{}:Intercept") + z * by_alternative("{}:z") + loadings * second
    utility = utility + x * COEFFICIENT[kinds["x"]](p["x"], p["sd.x"], first) + v * of_v
    utility = np.where(available, utility, -np.inf)
    shares = np.exp(utility - utility.max(axis=1, keepdims=True))
    logs = np.log(np.maximum((shares * chosen).sum(axis=1) / shares.sum(axis=1), 1e-300))
    starts = np.unique(table["person" if panel else "id"].to_numpy()[::3], return_index=True)[1]
    likelihoods = (
        np.exp(np.add.reduceat(logs, starts)) @ np.outer(first_weights, second_weights).flat
    )
    return np.log(likelihoods), table["w"].to_numpy()[::3][starts]


def gap_to_quadrature(kinds, values, *, panel=True, others=(), fixed=(), formula=FORMULA):
    """The `values` are not the maximum, so that the terms which multiply the gradient count."""
    table = frame()
    tastes = jm.RandomCoefficients(kinds, correlated="corr.x.v" in values)
    model = jm.Logit(formula, random=[tastes, *others])
    data = exact.read(table, weight="w", panel="person" if panel else None)
    values = (FIXED_PART if formula == FORMULA else {}) | values
    free = [name for name in values if name not in fixed]
    given = {"start": {k: values[k] for k in free}, "fixed": {k: values[k] for k in fixed}}
    built, theta = with_formula(model, data, **given)
    assert isinstance(built.hessian_formula, LogitHessian)
    assert built.engine.spans_rows == panel

    def logs(point):
        return log_likelihoods(table, values | dict(zip(free, point, strict=True)), kinds, panel)[0]

    point = [values[name] for name in free]
    weight = log_likelihoods(table, values, kinds, panel)[1]
    jacobian = pd.DataFrame(built.jacobian(theta), built.problem.specification.names).loc[free]
    jacobian = jacobian.to_numpy()
    wanted = jacobian.T @ second_differences(lambda p: weight @ logs(p), point) @ jacobian
    scores = exact.jacobian(logs, point) @ jacobian
    outer = scores.T * weight @ scores
    found = drawn(built, theta, DRAWS).hessians(theta)
    gradient_gap = (found.gradients.sum(axis=0) - weight @ scores) / np.sqrt(np.diag(outer))
    return max(gap(found.hessians.sum(axis=0), wanted, outer + abs(wanted)), *abs(gradient_gap))


TWO = {"x": -0.6, "sd.x": 0.7, "v": 0.4, "sd.v": 0.5}
CORRELATED = TWO | {"corr.x.v": 0.4}
NORMALS = {"x": "normal", "v": "normal"}
MIXED = {"x": "negative lognormal", "v": "uniform"}


def test_a_wide_lognormal():
    values = {"x": -0.6, "sd.x": 1.8, "v": 0.4}
    assert gap_to_quadrature({"x": "negative lognormal"}, values) < 1e-4


@slow
@pytest.mark.parametrize("panel", [True, False])
def test_correlated_normal_coefficients(panel):
    assert gap_to_quadrature(NORMALS, CORRELATED, panel=panel) < 0.005


@slow
def test_a_lognormal_and_a_uniform_that_are_correlated():
    assert gap_to_quadrature(MIXED, CORRELATED) < 0.005


@slow
def test_fixed_locations_scales_and_coefficients():
    assert gap_to_quadrature(MIXED, CORRELATED, fixed=("x", "sd.v", "b:z")) < 0.005


@slow
@pytest.mark.parametrize(
    ("kinds", "values", "panel"),
    [
        ({"x": "triangular", "v": "gamma"}, TWO, True),
        ({"x": "negative lognormal"}, {"x": -0.6, "sd.x": 0.7, "v": 0.4}, False),
    ],
    ids=["triangular and gamma", "lognormal in a cross-section"],
)
def test_other_distributions(kinds, values, panel):
    assert gap_to_quadrature(kinds, values, panel=panel) < 0.005


@slow
@pytest.mark.parametrize("scale", [0.8, 0.2, 0.08, 0.07, 0.002])
def test_a_censored_coefficient_near_its_kink_and_far_from_it(scale):
    values = {"x": -0.6, "sd.x": scale, "v": 0.4}
    assert gap_to_quadrature({"x": "negative censored normal"}, values) < 0.005


@slow
@pytest.mark.parametrize(
    ("kind", "term", "values"),
    [
        ("normal", jm.Factors(1), {"loading.1.b": 0.7, "loading.1.c": -0.4}),
        ("uniform", jm.ErrorComponents({"near": ["b", "c"]}), {"sd.near": 0.8}),
    ],
    ids=["factors", "error components"],
)
def test_a_second_term(kind, term, values):
    values = {"x": -0.6, "sd.x": 0.7, "v": 0.4} | values
    assert gap_to_quadrature({"x": kind}, values, others=[term]) < 0.005


@slow
def test_a_model_in_which_every_coefficient_is_random():
    assert gap_to_quadrature(NORMALS, TWO, formula="x + v | 0") < 0.005


@slow
def test_an_accelerator_gets_the_same_hessian(monkeypatch):
    model = jm.Logit(FORMULA, random=[jm.RandomCoefficients(MIXED, correlated=True)])

    def hessian():
        data = exact.read(frame(), weight="w", panel="person")
        built, theta = with_formula(model, data, start=CORRELATED)
        return one_replicate(drawn(built, theta, 64), theta)

    wanted = hessian()
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    assert gap(hessian(), wanted) < 1e-8


UNIFORM = [jm.RandomCoefficients({"x": "uniform"})]
PASSING = [*UNIFORM, jm.RandomCoefficients({"v": "uniform"}, per_occasion=True)]
UNCOVERED = {
    "a term drawn on each occasion": jm.Logit(FORMULA, random=PASSING),
    "serial errors": jm.Logit(FORMULA, random=[jm.Autoregressive(np.eye(3, k=1))]),
    "nests": jm.Logit(FORMULA, random=UNIFORM, nests=jm.Nests({"near": ["b", "c"]})),
    "a scale": jm.Logit(FORMULA, random=UNIFORM, scale=jm.Scale("z")),
    "willingness to pay": jm.Logit(FORMULA, random=UNIFORM, wtp="v"),
    "classes": jm.Logit(FORMULA, classes=jm.LatentClasses(2)),
    "a probit whose terms are drawn": jm.Probit(FORMULA, random=UNIFORM),
}


@pytest.mark.parametrize("name", UNCOVERED)
def test_other_models_are_left_to_differences(name):
    built, _ = with_formula(UNCOVERED[name], exact.read(frame(), panel="person"))
    assert built.hessian_formula is None


def test_a_censored_coefficient_in_a_cross_section_is_left_to_differences():
    model = jm.Logit(FORMULA, random=[jm.RandomCoefficients({"x": "negative censored normal"})])
    assert with_formula(model, exact.read(frame()))[0].hessian_formula is None


def test_rankings_are_left_to_differences():
    table = frame().query("open")
    table = table.assign(rank=table.groupby("id")["v"].rank())
    data = jm.read_long(table, case="id", alternative="alt", rank="rank", panel="person")
    assert with_formula(jm.Logit(FORMULA, random=UNIFORM), data)[0].hessian_formula is None
