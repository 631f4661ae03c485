"""Exact likelihoods with random terms for the data of `exact`, written without jaxmnp.

A term is a pair: its shifts of utility at some nodes (cases × alternatives × nodes), and the nodes'
weights.
"""

import itertools

import numpy as np
from scipy import special, stats

from tests import exact

COEFFICIENTS = exact.TRUTH[:5].to_dict()
INDEPENDENT, CORRELATED = (0.5, 1.0), (-0.2, 1.3)
NONE = (np.zeros((1, 3, 1)), np.ones(1))


def panel_frame(cases=60, seed=0):
    """People with 1, 2, 3, ... cases, up to 6, each person with one weight."""
    table = exact.frame(cases, seed)
    person = np.repeat(np.arange(cases), 1 + np.arange(cases) % 6)[:cases].repeat(3)
    return table.assign(person=person, w=1 + person % 3)


def normal_nodes(size):
    """An even grid, which unlike Gauss-Hermite's copes with kinks and narrow posteriors."""
    grid = np.linspace(-6, 6, {1: 801, 2: 61, 3: 21}[size])
    nodes = np.array(list(itertools.product(grid, repeat=size))).T
    weights = stats.norm.pdf(nodes).prod(axis=0)
    return nodes, weights / weights.sum()


def normal_term(loadings):
    """F η, for F of shape (J, M) or (cases, J, M)."""
    nodes, weights = normal_nodes(np.shape(loadings)[-1])
    return np.reshape(loadings, (-1, 3, len(nodes))) @ nodes, weights


def coefficient_term(table, distribution):
    """The coefficient of x follows a SciPy distribution, in place of its fixed value."""
    nodes, weights = normal_nodes(1)
    beta = distribution(stats.norm.cdf(nodes[0])) - COEFFICIENTS["x"]
    return column(table, "x")[:, :, None] * beta, weights


def column(table, name):
    return table[name].to_numpy().reshape(-1, 3)


def conditional(table, shifts, kernel):
    """The probability of each choice at each node. The kernel is None for the logit."""
    mean, covariance = exact.moments(table, [*COEFFICIENTS.values(), *(kernel or INDEPENDENT)])
    utility = np.where(column(table, "open")[:, :, None], mean[:, :, None] + shifts, -1e4)
    chosen = column(table, "y").argmax(axis=1)
    if kernel is None:
        return special.softmax(utility, axis=1)[np.arange(len(chosen)), chosen]
    d = np.stack([np.eye(3)[j] - np.delete(np.eye(3), j, axis=0) for j in chosen])
    s = d @ covariance @ d.swapaxes(1, 2)
    sd = np.sqrt(np.diagonal(s, axis1=1, axis2=2))
    h, k = (d @ utility / sd[:, :, None]).swapaxes(0, 1)
    return np.maximum(exact.bivariate(h, k, (s[:, 0, 1] / sd.prod(axis=1))[:, None]), 1e-300)


def log_probabilities(table, kernel, lasting=NONE, passing=NONE, panel=False):
    """For each person or case. One term is constant for a person, and one new on each occasion."""
    each = sum(
        weight * conditional(table, lasting[0] + passing[0][:, :, [q]], kernel)
        for q, weight in enumerate(passing[1])
    )
    units = column(table, "person" if panel else "id")[:, 0]
    sums = np.stack([np.log(each[units == unit]).sum(axis=0) for unit in np.unique(units)])
    return special.logsumexp(sums, b=lasting[1], axis=1)
