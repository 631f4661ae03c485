import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from scipy import special, stats

from jaxmnp.numerics import normal_mixtures as mixtures

# Bounds on the error of the CDF, then on the relative error of the binary logit for utilities up
# to 5 and 10 apart, then on that of the three-way logit.
GUMBEL = {
    2: (2.8e-2, 1.0e-1, 9.6e-1, 1.8e-1, 1.0),
    3: (9.2e-3, 2.1e-2, 6.4e-1, 5.0e-2, 8.1e-1),
    4: (3.5e-3, 1.4e-2, 1.6e-1, 3.7e-2, 3.4e-1),
    5: (1.5e-3, 8.0e-3, 7.4e-2, 8.0e-3, 7.4e-2),
    6: (6.3e-4, 1.8e-3, 3.7e-2, 1.8e-3, 6.0e-2),
    7: (2.9e-4, 1.2e-3, 1.6e-2, 1.2e-3, 1.7e-2),
    8: (1.4e-4, 3.4e-4, 6.3e-3, 3.4e-4, 1.4e-2),
}
LOGISTIC = {
    2: (3.0e-3, 6.8e-2, 7.2e-1),
    3: (4.9e-4, 7.3e-3, 5.5e-2),
    4: (9.2e-5, 1.5e-3, 1.8e-2),
    5: (2.0e-5, 3.9e-4, 4.4e-3),
    6: (4.0e-6, 6.1e-5, 1.1e-3),
    7: (7.6e-7, 1.8e-5, 2.4e-4),
    8: (1.9e-7, 4.2e-6, 4.7e-5),
}
X = np.linspace(-10, 20, 3001)


def cdf(mixture, x):
    return special.ndtr((x[..., None] - mixture.means) / mixture.variances**0.5) @ mixture.weights


@pytest.mark.parametrize("components", mixtures.COMPONENTS)
def test_gumbel_mixtures_keep_their_stated_errors(components):
    weights, means, variances = mixture = mixtures.gumbel(components)
    x = np.arange(-25, 35, 0.125)
    mass = stats.norm.pdf(x[:, None], means, variances**0.5) @ weights * 0.125
    two, three = [], []
    for limit in (5, 10):
        differences = np.linspace(-limit, limit, 41)  # unchosen utilities, less the chosen one
        wins, odds = cdf(mixture, x - differences[:, None]), np.exp(differences)
        two.append(abs(wins @ mass * (1 + odds) - 1).max())
        three.append(abs((wins * mass) @ wins.T * (1 + odds + odds[:, None]) - 1).max())
    of_cdf = abs(cdf(mixture, X) - np.exp(-np.exp(-X))).max()
    assert_array_less([of_cdf, *two, *three], GUMBEL[components])


@pytest.mark.parametrize("components", mixtures.COMPONENTS)
def test_logistic_mixtures_keep_their_stated_errors(components):
    mixture = mixtures.logistic(components)
    assert not mixture.means.any()
    error = abs(cdf(mixture, X) - special.expit(X))
    relative = [(error / special.expit(X))[abs(X) <= limit].max() for limit in (5, 10)]
    assert_array_less([error.max(), *relative], LOGISTIC[components])


@pytest.mark.parametrize("family", [mixtures.gumbel, mixtures.logistic])
def test_every_size_is_a_distribution_and_others_are_refused(family):
    for components in mixtures.COMPONENTS:
        weights, means, variances = family(components)
        assert weights.shape == means.shape == variances.shape == (components,)
        assert min(*weights, *variances) > 0
        assert_allclose(weights.sum(), 1, rtol=1e-15)
    with pytest.raises(ValueError, match="2 to 8 components, not 9"):
        family(9)
