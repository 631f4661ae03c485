"""Models with classes, scales, money, a Utility and rankings, written out again in NumPy.

There are three alternatives. Random terms and a probit's errors are integrated by quadrature.
"""

import itertools
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import jaxmnp as jm

LABELS = ["a", "b", "c"]
CONSTANTS = ["b:Intercept", "c:Intercept"]


def power(params, columns):
    return params["t"] * (columns["t"] ** params["power"] - 1) / params["power"]


UTILITY = jm.Utility(power, start={"t": -0.5, "power": 1.0}, columns=["t"])


@cache
def normal_nodes(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


def grid_nodes():
    """The trapezoid rule, which suits the sharp likelihood of a person's choices."""
    nodes = np.linspace(-5.5, 5.5, 45)
    return nodes, special.softmax(-(nodes**2) / 2)


def table(people, longest, seed=0):
    """A panel of unequal lengths, with weights, and with c sometimes unavailable."""
    rng = np.random.default_rng(seed)
    person = np.arange(people).repeat(rng.integers(1, longest + 1, people))
    frame = pd.DataFrame({"person": person, "z": rng.normal(size=people)[person]})
    frame["w"] = 1 + person % 2
    frame["g"] = rng.integers(2, size=len(frame))
    frame["open"] = rng.random(len(frame)) < 0.85
    for label in LABELS:
        frame[f"price.{label}"] = rng.uniform(1, 4, len(frame))
        frame[f"x.{label}"] = rng.normal(size=len(frame))
        frame[f"t.{label}"] = rng.lognormal(size=len(frame))
    return frame


def read(frame, panel="person", weight=None):
    varying = {name: name + ".{}" for name in ("price", "x", "t")}
    return jm.read_wide(
        frame,
        alternatives=LABELS,
        varying=varying,
        available={"c": "open"},
        panel=panel,
        weight=weight,
    )


@dataclass
class Case:
    """`between` and `within` give distributions by name. `ranks` is a pattern for every case."""

    probit: bool = False
    classes: bool = False
    scale: bool = False
    random_scale: bool = False
    constants: bool = True
    wtp: bool = False
    utility: bool = False
    between: dict = field(default_factory=dict)
    within: dict = field(default_factory=dict)
    ranks: tuple | None = None
    panel: bool = True

    @property
    def model(self):
        options = {"random": []}
        if self.between:
            options["random"].append(jm.RandomCoefficients(self.between))
        if self.within:
            options["random"].append(jm.RandomCoefficients(self.within, per_occasion=True))
        if self.classes:
            shared = CONSTANTS + ["power"] * self.utility
            options["classes"] = jm.LatentClasses(2, membership="z", shared=shared)
        if self.scale or self.random_scale:
            formula = "g" if self.scale else None
            options["scale"] = jm.Scale(formula, random=self.random_scale, constants=self.constants)
        if self.wtp:
            options["wtp"] = "price"
        if self.utility:
            options["utility"] = UTILITY
        if self.probit:
            return jm.Probit("price + x", covariance=jm.Independent(), **options)
        return jm.Logit("price + x", **options)

    @property
    def truth(self):
        shared = {"b:Intercept": 0.3, "c:Intercept": -0.2}
        if self.scale:
            shared["scale.g"] = 0.4
        if self.random_scale:
            shared["sd.scale"] = 0.6
        if self.utility:
            shared["power"] = 0.5
        by_class = []
        for price, x, t in ((-1.0, 1.0, -0.8), (-0.6, -1.2, -0.3)):
            own = {"price": price, "x": x} | ({"t": t} if self.utility else {})
            for name, kind in (self.within | self.between).items():
                own[name] = np.log(-own[name]) if "lognormal" in kind else own[name]
            own |= {f"sd.{name}": 0.5 for name in self.between}
            own |= {self._within_name(name): 0.7 for name in self.within}
            by_class.append(own)
        if not self.classes:
            return pd.Series(shared | by_class[0])
        for c, own in enumerate(by_class, 1):
            shared |= {f"class{c}.{name}": value for name, value in own.items()}
        return pd.Series(shared | {"class2:Intercept": -0.6, "class2:z": 0.8})

    def _within_name(self, name):
        return f"sd.within.{name}" if name in self.between else f"sd.{name}"

    def simulated(self, frame, weight=None, seed=0):
        data = read(frame, "person" if self.panel else None, weight)
        if self.ranks is not None:
            data = data.with_ranks(np.tile(self.ranks, (len(data), 1)))
        return jm.simulate(self.model, data, self.truth, seed=seed)

    def priors(self, params, frame):
        """Classes by cases."""
        if not self.classes:
            return np.ones((1, len(frame)))
        second = special.expit(params["class2:Intercept"] + params["class2:z"] * frame["z"].values)
        return np.array([1 - second, second])

    def nodes(self):
        """Each random variable, as person's nodes by occasion's; and both sets of weights."""
        of_person = [*self.between, *["scale"] * self.random_scale]
        found, weights = {}, []
        for level, names in enumerate((of_person, list(self.within))):
            nodes, own = normal_nodes(15) if level else grid_nodes()
            grid = np.array(list(itertools.product(range(len(nodes)), repeat=len(names))), int)
            weights.append(own[grid].prod(axis=1))
            for k, name in enumerate(names):
                found[level, name] = np.expand_dims(nodes[grid[:, k]], 1 - level)
        return found, *weights

    def coefficients(self, params, c):
        """In class c, as person's nodes by occasion's."""
        own = params.rename(lambda name: name.removeprefix(f"class{c + 1}."))
        nodes, of_person, of_occasion = self.nodes()
        found = dict(own)
        for name, kind in (self.within | self.between).items():
            value = own[name]
            if name in self.between:
                value = value + own[f"sd.{name}"] * nodes[0, name]
            if name in self.within:
                value = value + own[self._within_name(name)] * nodes[1, name]
            found[name] = -np.exp(value) if kind == "negative lognormal" else value
        found["scale"] = 1.0
        if self.random_scale:
            found["scale"] = np.exp(own["sd.scale"] * nodes[0, "scale"] - own["sd.scale"] ** 2 / 2)
        return {k: v * np.ones((len(of_person), len(of_occasion))) for k, v in found.items()}

    def utilities(self, params, frame, c):
        """Alternatives by cases by nodes; and the marginal utility of money."""
        b = self.coefficients(params, c)

        def column(name):
            return frame[[f"{name}.{label}" for label in LABELS]].to_numpy().T[..., None, None]

        constants = np.array([0 * b["x"], b["b:Intercept"], b["c:Intercept"]])[:, None]
        rest = b["x"] * column("x")
        if self.utility:
            rest = rest + b["t"] * (column("t") ** b["power"] - 1) / b["power"]
        scale = b["scale"] * np.exp(b.get("scale.g", 0) * frame["g"].to_numpy()[:, None, None])
        if self.wtp:
            total = scale * b["price"] * (column("price") - rest - constants)
        elif self.constants:
            total = scale * (b["price"] * column("price") + rest + constants)
        else:
            total = scale * (b["price"] * column("price") + rest) + constants
        total[2, ~frame["open"].to_numpy()] = -np.inf
        return total, -scale * b["price"]

    def order_probability(self, utility, order):
        """Of one strict order of all three. An unavailable alternative is sure to be last."""
        first, second, third = np.maximum(
            utility[list(order)], -1e4 * (1 + np.arange(3))[:, None, None, None]
        )
        if not self.probit:
            return special.softmax([first, second, third], axis=0)[0] * special.expit(
                second - third
            )
        # Each error has variance 1/2.
        total = 0
        for node, weight in zip(*normal_nodes(21), strict=True):
            above = special.ndtr(np.sqrt(2) * (first - second) - node)
            total = total + weight * above * special.ndtr(np.sqrt(2) * (second - third) + node)
        return total

    def probability(self, utility, ranks):
        """Of each case's ranks, given the person's nodes."""
        ranks = np.where(ranks == 0, 9, ranks)
        total = np.zeros(utility.shape[1:])
        for order in itertools.permutations(range(3)):
            agrees = (np.diff(ranks[:, order], axis=1) >= 0).all(axis=1)
            total[agrees] += self.order_probability(utility[:, agrees], order)
        return total @ self.nodes()[2]

    def joint(self, params, frame, data):
        """Classes by people by person's nodes: the probability of those and of the outcomes."""
        ranks = data.ranks
        if ranks is None:
            ranks = data.available * (1 + (np.arange(3) != data.chosen[:, None]))
        person = frame["person"].to_numpy() if self.panel else np.arange(len(frame))
        starts = np.unique(person, return_index=True)[1]
        found = []
        for c, prior in enumerate(self.priors(params, frame)):
            each = self.probability(self.utilities(params, frame, c)[0], ranks)
            found.append(prior[starts, None] * np.multiply.reduceat(each, starts) * self.nodes()[1])
        return np.array(found)

    def logs(self, params, frame, data):
        """Of each person's outcomes."""
        return np.log(self.joint(params, frame, data).sum(axis=(0, 2)))

    def log_likelihood(self, params, frame, data):
        logs = self.logs(params, frame, data)
        if data.weights is None:
            return logs.sum()
        return logs @ (frame.groupby("person")["w"].first() if self.panel else frame["w"])

    def predict(self, params, frame):
        available = np.column_stack([np.ones((len(frame), 2), bool), frame["open"]])
        total = np.zeros(available.shape)
        for c, prior in enumerate(self.priors(params, frame)):
            utility = self.utilities(params, frame, c)[0]
            for j in range(3):
                ranks = np.tile(1 + (np.arange(3) != j), (len(frame), 1))
                total[:, j] += prior * (self.probability(utility, ranks) @ self.nodes()[1])
        return total * available

    def mean(self, function, params, frame):
        """Over classes and nodes, of a function of the class that gives cases by nodes."""
        _, of_person, of_occasion = self.nodes()
        priors = self.priors(params, frame)
        return sum(
            prior * (function(c) @ of_occasion @ of_person) for c, prior in enumerate(priors)
        )


LOGNORMAL = {"price": "negative lognormal"}
NORMAL = {"x": "normal"}
CASES = {
    "classes": Case(classes=True),
    "classes of cases": Case(classes=True, panel=False),
    "probit classes": Case(classes=True, probit=True),
    "mixture of normals": Case(classes=True, between=NORMAL),
    "probit mixture": Case(classes=True, probit=True, between=NORMAL),
    "classes with terms by occasion": Case(classes=True, within=LOGNORMAL),
    "everything fixed": Case(classes=True, scale=True, wtp=True, utility=True),
    "scaled probit": Case(
        probit=True, scale=True, utility=True, wtp=True, panel=False, between=NORMAL
    ),
    "unscaled constants": Case(scale=True, constants=False, between=NORMAL),
    "G-MNL": Case(random_scale=True, scale=True, between=NORMAL),
    "S-MNL probit": Case(probit=True, random_scale=True, constants=False),
    "random scale, terms by occasion": Case(random_scale=True, within=NORMAL),
    "random scale in classes": Case(random_scale=True, classes=True),
    "random scale in money": Case(random_scale=True, wtp=True, utility=True, scale=True),
    "random scale of rankings": Case(random_scale=True, ranks=(1, 2, 3), constants=False),
    "random money": Case(wtp=True, between=LOGNORMAL | NORMAL, utility=True),
    "classes in money": Case(classes=True, wtp=True, between=LOGNORMAL),
    "two levels": Case(between=NORMAL, within=NORMAL),
    "two lognormal levels": Case(between=LOGNORMAL, within=LOGNORMAL),
    "two levels of money": Case(wtp=True, between=LOGNORMAL, within=LOGNORMAL),
    "two probit levels": Case(probit=True, between=NORMAL, within=NORMAL),
    "ranked classes": Case(classes=True, ranks=(1, 2, 3), scale=True),
    "ranked mixed logit": Case(between=NORMAL, ranks=(1, 2, 3)),
    "tied mixed logit": Case(between=LOGNORMAL, ranks=(1, 1, 2)),
    "ranked probit": Case(probit=True, ranks=(1, 2, 3), between=NORMAL, panel=False),
    "ranked probit panel": Case(probit=True, ranks=(1, 2, 3), between=NORMAL),
    "tied probit classes": Case(probit=True, classes=True, ranks=(1, 1, 2)),
}
