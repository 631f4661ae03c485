"""What the joint-distribution tests of the probit's and the logit's samplers share."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxmnp as jm

ROUNDS = 8
REPLICATES = 2000
BETA = dict(coefficient_mean=0.2, coefficient_variance=0.3)
DEVIATION = 0.6


def small_data(count=4, cases=40):
    rng = np.random.default_rng(0)
    rows = []
    people = np.repeat(np.arange(8), [1, 2, 3, 4, 5, 6, 7, 12])
    for case in range(cases):
        offered = [j for j in range(count) if count == 2 or j != case % (2 * count)]
        choice = offered[case // 3 % len(offered)]
        rows += [(case, people[case], j, j == choice, *rng.normal(size=2)) for j in offered]
    frame = pd.DataFrame(rows, columns=["case", "person", "j", "choice", "x", "w"])
    columns = dict(case="case", alternative="j", choice="choice", panel="person")
    return jm.read_long(frame, **columns, alternatives=range(count))


def draw_effect_covariance(structure, rng):
    """Half-t standard deviations, and for a correlated term Huang and Wand's mixture."""
    deviations = DEVIATION * rng.standard_t(2, structure.size + len(structure.correlations))
    effect_covariance = np.diag(deviations[list(structure.deviations)] ** 2)
    for first, last in structure.blocks:
        size = last - first
        scale = 4 * np.diag(rng.gamma(0.5, DEVIATION**2, size))
        effect_covariance[first:last, first:last] = stats.invwishart.rvs(
            size + 1, scale, random_state=rng
        )
    return effect_covariance


def features(beta, covariance, effect_covariance):
    columns = [*beta.T, (beta**2).sum(1)]
    for matrix in (covariance, effect_covariance):
        for i, j in zip(*np.triu_indices(matrix.shape[1]), strict=True):
            scale = np.sqrt(matrix[:, i, i] * matrix[:, j, j])
            columns.append(np.log(scale) if i == j else matrix[:, i, j] / scale)
        columns.append(np.linalg.slogdet(matrix)[1])
    table = np.column_stack(columns)
    return table[:, table.std(0) > 1e-9]


def drift(starts, ends):
    """The largest z statistic for a change in a feature's mean or variance."""
    before = features(*starts)
    after = features(*ends)
    assert (np.abs(after - before) > 1e-9).mean() > 0.99
    ranks = stats.rankdata(np.concatenate([before, after]), axis=0) / (2 * REPLICATES) - 0.5
    ranks = np.hstack([ranks, ranks**2])
    change = ranks[REPLICATES:] - ranks[:REPLICATES]
    return np.abs(change.mean(0) / change.std(0)).max() * np.sqrt(REPLICATES)
