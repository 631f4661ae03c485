"""A sampler's draws against draws from the prior, weighted by their likelihoods."""

import numpy as np
from scipy import stats


def assert_same_moments(posterior, draws, weights, names):
    """The `weights` of the prior's `draws` sum to 1."""
    for name in names:
        # The arctangent bounds a standard deviation, whose moments are otherwise noisy.
        for power in (1, 2):
            values = np.arctan(np.asarray(draws[name])) ** power
            expected = weights @ values
            batches = (np.arctan(posterior.draws[name]) ** power).reshape(40, -1).mean(axis=1)
            error = np.sqrt(weights**2 @ (values - expected) ** 2 + stats.sem(batches) ** 2)
            assert error < 0.02
            assert abs(batches.mean() - expected) < 4 * error, (name, power)
