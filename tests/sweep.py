"""Small models drawn at random, with data simulated from them.

A form's samples share its compiled code. They differ in their size, truth, availability, weights
and units.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxmnp as jm

FORMS, SAMPLES = 58, 2
# The forms from this one on are nested logits, and every other one is cross-nested.
FIRST_NESTED = 40
NESTS = {"nested": {"p": [0, 1]}, "crossed": {"p": [0, 1], "q": [1, 2]}}
# From this one on, each has one of these options.
FIRST_WITH_OPTION = 46
OPTIONS = {
    "classes": {"classes": jm.LatentClasses(2, membership="group")},
    "scale": {"scale": jm.Scale("group")},
    "random scale": {"scale": jm.Scale(random=True)},
    "wtp": {"wtp": "x"},
    "utility": {
        "utility": jm.Utility(
            lambda params, columns: params["size"] * columns["t"] ** params["power"],
            start={"size": 0.0, "power": 1.0},
            columns=["t"],
        )
    },
    "ranks": {},
}
VARIABLES = ["u", "v", "w", "x"]
# Each as a function of its location, its scale and a standard normal.
DISTRIBUTIONS = {
    "normal": lambda m, s, e: m + s * e,
    "lognormal": lambda m, s, e: np.exp(m + s * e),
    "negative lognormal": lambda m, s, e: -np.exp(m + s * e),
    "uniform": lambda m, s, e: m + s * (2 * special.ndtr(e) - 1),
    "triangular": lambda m, s, e: m + s * stats.triang.ppf(special.ndtr(e), 0.5, -1, 2),
    "censored normal": lambda m, s, e: np.maximum(m + s * e, 0),
}


class Form(NamedTuple):
    kernel: str
    alternatives: int
    occasions: int
    distributions: dict
    correlated: bool
    term: str | None
    option: str | None = None

    @property
    def model(self):
        random = []
        if self.distributions:
            random.append(jm.RandomCoefficients(self.distributions, correlated=self.correlated))
        if self.term == "effects":
            random.append(jm.RandomEffects())
        if self.term == "component":
            random.append(jm.ErrorComponents({"pair": [0, 1]}))
        formula = " + ".join(VARIABLES)
        options = OPTIONS.get(self.option, {})
        if self.kernel == "logit":
            return jm.Logit(formula, random=random, **options)
        if self.kernel in NESTS:
            return jm.Logit(formula, random=random, nests=jm.Nests(NESTS[self.kernel]))
        covariance = jm.Full() if self.kernel == "full" else jm.Independent()
        return jm.Probit(formula, covariance=covariance, random=random, **options)


class Sample(NamedTuple):
    form: Form
    data: jm.ChoiceData
    frame: pd.DataFrame
    truth: dict


def form(number):
    rng = np.random.default_rng([number, 0])
    if number >= FIRST_WITH_OPTION:
        turn, position = divmod(number - FIRST_WITH_OPTION, len(OPTIONS))
        kernel = "independent" if turn and position % 2 == 0 else "logit"
        distributions = {"u": "normal"} if turn and position % 2 else {}
        occasions = int(rng.choice([3, 8]))
        return Form(kernel, 3, occasions, distributions, False, None, list(OPTIONS)[position])
    if number >= FIRST_NESTED:
        distributions = {"u": "normal"} if number % 3 else {}
        occasions = int(rng.choice([1, 3, 8]))
        return Form(list(NESTS)[number % 2], 4, occasions, distributions, False, None)
    kernel = rng.choice(["logit", "independent", "full"], p=[0.65, 0.15, 0.2])
    occasions = int(rng.choice([1, 1, 3, 8, 60]))
    # A probit panel of more than two alternatives is slow, so it stays short.
    alternatives = 2 if kernel != "logit" and occasions > 3 else int(rng.integers(2, 5))
    count = int(rng.integers(kernel != "full", 5 if occasions > 1 else 3))
    kinds = rng.choice(list(DISTRIBUTIONS), count, p=[0.45, 0.1, 0.2, 0.07, 0.06, 0.12])
    if rng.random() < 0.3:
        kinds[1:] = kinds[:1]
    terms = [None, None]
    if occasions > 1 and count < 3:
        terms.append("effects")
    if alternatives > 2 and kernel != "full" and count < 4:
        terms.append("component")
    distributions = dict(zip(VARIABLES, map(str, kinds), strict=False))
    correlated = bool(count > 1 and rng.random() < 0.5)
    return Form(str(kernel), alternatives, occasions, distributions, correlated, rng.choice(terms))


def sample(number, replication):
    shape, rng = form(number), np.random.default_rng([number, 1, replication])
    people = max(20, int(rng.integers(300, 1000)) // shape.occasions)
    cases, count = people * shape.occasions, shape.alternatives
    frame = pd.DataFrame(
        {"id": np.arange(cases).repeat(count), "alt": np.tile(range(count), cases)}
    )
    frame["person"] = frame["id"] // shape.occasions
    units = 10.0 ** rng.choice([-3, 0, 0, 3], len(VARIABLES))
    common = rng.choice([0, 0.8]) * rng.normal(size=(len(frame), 1))
    frame[VARIABLES] = units * (rng.normal(size=(len(frame), len(VARIABLES))) + common)
    frame["open"] = (frame["alt"] < 2) | (rng.random(len(frame)) > rng.choice([0, 0.3]))
    weights = rng.integers(1, 4, people) if rng.random() < 0.3 else np.ones(people)
    frame["weight"] = weights[frame["person"]]
    frame["group"] = frame["person"] % 2
    frame["t"] = np.random.default_rng(replication).lognormal(size=len(frame))
    data = jm.read_long(
        frame, case="id", alternative="alt", panel="person", available="open", weight="weight"
    )
    units = dict(zip(VARIABLES, units, strict=True))
    truth = _with_option(shape, _truth(shape, units, rng), units, rng)
    if shape.option == "ranks":
        data = data.with_ranks(rng.integers(1, 4, data.available.shape))
    return Sample(shape, jm.simulate(shape.model, data, truth, seed=replication), frame, truth)


def binary_panel(kernel, distribution, occasions, location, deviation, seed=0):
    """Sixteen people, and one random coefficient."""
    form = Form(kernel, 2, occasions, {"u": distribution}, False, None)
    rng, cases = np.random.default_rng(0), 16 * occasions
    frame = pd.DataFrame(rng.normal(size=(2 * cases, 4)), columns=VARIABLES)
    frame = frame.assign(id=np.arange(cases).repeat(2), alt=[0, 1] * cases, open=True, weight=1)
    frame["person"] = frame["id"] // occasions
    data = jm.read_long(frame, case="id", alternative="alt", panel="person")
    truth = {"1:Intercept": 0.2, "u": location, "v": 0.5, "w": -0.3, "x": 0, "sd.u": deviation}
    return Sample(form, jm.simulate(form.model, data, truth, seed=seed), frame, truth)


def _truth(shape, units, rng):
    signal, heterogeneity = rng.choice([0.15, 0.6, 1.2]), rng.choice([0.1, 0.7, 1.5])
    truth = {f"{j}:Intercept": rng.normal(0, 0.5) for j in range(1, shape.alternatives)}
    for name, unit in units.items():
        kind, size = shape.distributions.get(name), signal * rng.uniform(0.5, 1.5)
        deviation = heterogeneity * rng.uniform(0.5, 1)
        if kind is None:
            truth[name] = rng.choice([-1, 1]) * size / unit
        elif "lognormal" in kind:
            truth |= {name: np.log(size / unit), f"sd.{name}": deviation}
        else:
            truth |= {name: size / unit, f"sd.{name}": deviation / unit}
    if shape.correlated:
        matrix = np.corrcoef(rng.normal(size=(len(shape.distributions), 7)))
        for (i, first), (j, second) in itertools.combinations(enumerate(shape.distributions), 2):
            truth[f"corr.{first}.{second}"] = matrix[i, j]
    if shape.term == "effects":
        truth |= {f"sd.{j}": heterogeneity for j in range(1, shape.alternatives)}
    if shape.term == "component":
        truth["sd.pair"] = heterogeneity
    truth |= {f"lambda.{name}": rng.uniform(0.3, 1) for name in NESTS.get(shape.kernel, ())}
    if shape.kernel == "crossed":
        truth["alpha.1.p"] = rng.uniform(0.2, 0.8)
    if shape.kernel == "full":
        matrix = np.atleast_2d(np.cov(rng.normal(size=(shape.alternatives - 1, 9))))
        for i, j in zip(*np.triu_indices(len(matrix)), strict=True):
            truth[f"cov.{i + 1}.{j + 1}"] = matrix[i, j] / matrix[0, 0]
        del truth["cov.1.1"]
    return truth


def _with_option(shape, truth, units, rng):
    if shape.option == "classes":
        by_class = enumerate((truth, _truth(shape, units, rng)), 1)
        own = {f"class{c}.{name}": value for c, each in by_class for name, value in each.items()}
        return own | {"class2:Intercept": rng.normal(0, 0.5), "class2:group": rng.normal()}
    if shape.option == "wtp":
        price = -abs(truth["x"])
        return {name: -value / price for name, value in truth.items()} | {"x": price}
    added = {
        "scale": {"scale.group": rng.normal(0, 0.7)},
        "random scale": {"sd.scale": rng.uniform(0.2, 1)},
        "utility": {"size": rng.choice([-1, 1]), "power": rng.uniform(0.3, 1.5)},
    }
    return truth | added.get(shape.option, {})


def by_quadrature(drawn, params):
    """The log-likelihood, for a logit or a binary probit with up to two random coefficients and no
    other term; and otherwise None."""
    shape, frame = drawn.form, drawn.frame
    names = list(shape.distributions)
    if (
        shape.term
        or shape.option
        or len(names) not in (1, 2)
        or (shape.kernel != "logit" and shape.alternatives > 2)
    ):
        return None
    grid = np.linspace(-5.5, 5.5, 801 if len(names) == 1 else 91)
    nodes = np.array(list(itertools.product(grid, repeat=len(names)))).T
    log_weights = special.log_softmax(-0.5 * (nodes**2).sum(axis=0))
    if shape.correlated:
        rho = params[f"corr.{names[0]}.{names[1]}"]
        nodes[1] = rho * nodes[0] + np.sqrt(1 - rho**2) * nodes[1]
    coefficients = np.array([np.full(nodes.shape[1], params[name]) for name in VARIABLES])
    for k, (name, kind) in enumerate(shape.distributions.items()):
        coefficients[k] = DISTRIBUTIONS[kind](params[name], params[f"sd.{name}"], nodes[k])
    constants = [0, *(params[f"{j}:Intercept"] for j in range(1, shape.alternatives))]
    total = 0.0
    for _, rows in frame.groupby("person"):
        utility = (
            rows[VARIABLES].to_numpy() @ coefficients + np.take(constants, rows["alt"])[:, None]
        )
        utility[~rows["open"]] = -np.inf
        utility = utility.reshape(shape.occasions, shape.alternatives, -1)
        chosen, each = drawn.data.chosen[rows["id"].unique()], np.arange(shape.occasions)
        if shape.kernel == "logit":
            utility -= utility.max(axis=1, keepdims=True)
            logs = utility[each, chosen] - np.log(np.exp(utility).sum(axis=1))
        else:
            logs = special.log_ndtr(utility[each, chosen] - utility[each, 1 - chosen])
        total += rows["weight"].iloc[0] * special.logsumexp(logs.sum(axis=0) + log_weights)
    return total
