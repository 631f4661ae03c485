"""Normal mixtures that stand in for the Gumbel and logistic distributions.

The mixtures are eqs. 5 and 13 of Bhat (2011), who takes his tables from other sources.
`tools/fit_mixtures.py` fits the tables here, and prints their errors. They fit logit probabilities
in logs, so they give up some absolute accuracy to follow the exponential tail further. Past a
utility difference of 10 to 20 their normal tails take over, and probabilities come out too small.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The sizes of mixture that are tabulated below.
COMPONENTS = range(2, 9)
# The variance of a standard Gumbel error.
GUMBEL_VARIANCE = np.pi**2 / 6


class Mixture(NamedTuple):
    """Normal components, in order of variance."""

    weights: Float[np.ndarray, " C"]
    means: Float[np.ndarray, " C"]
    variances: Float[np.ndarray, " C"]


def gumbel(components: int) -> Mixture:
    """The standard Gumbel for maxima, whose CDF is exp(-exp(-x)) (eq. 5)."""
    return Mixture(*_rows(_GUMBEL, components))


def logistic(components: int) -> Mixture:
    """The standard logistic, or the difference of two Gumbels (eq. 13). The means are zero."""
    weights, variances = _rows(_LOGISTIC, components)
    return Mixture(weights, np.zeros_like(weights), variances)


def _rows(table: dict[int, tuple], components: int) -> Float[np.ndarray, "rows C"]:
    if components not in COMPONENTS:
        raise ValueError(
            f"A mixture has {COMPONENTS[0]} to {COMPONENTS[-1]} components, not {components!r}."
        )
    rows = np.array(table[components])
    rows[0] /= rows[0].sum()  # the table is rounded
    return rows


# Rows of weights, means and variances; the logistic has no row of means.
# fmt: off
_GUMBEL = {
    2: (
        (0.8160392, 0.1839608),
        (0.2720161, 1.84569),
        (0.8840925, 3.046515),
    ),
    3: (
        (0.5673783, 0.3817513, 0.05087038),
        (-0.06981714, 1.240363, 2.715664),
        (0.5184169, 1.317009, 4.214031),
    ),
    4: (
        (0.3690974, 0.4537919, 0.1598509, 0.01725971),
        (-0.3439654, 0.7084497, 2.02396, 3.330107),
        (0.3607261, 0.7577806, 1.831299, 5.334136),
    ),
    5: (
        (0.2287391, 0.4298367, 0.2652258, 0.06971819, 0.006480163),
        (-0.5689511, 0.3033094, 1.375004, 2.680176, 3.844925),
        (0.2723126, 0.5093648, 1.04754, 2.398644, 6.395184),
    ),
    6: (
        (0.1418381, 0.3624135, 0.3227063, 0.1403011, 0.03026089, 0.002480029),
        (-0.7487854, 0.00231071, 0.9003835, 2.004041, 3.301095, 4.349772),
        (0.2197878, 0.3803922, 0.6990073, 1.383515, 2.98953, 7.408178),
    ),
    7: (
        (0.08790783, 0.2844757, 0.3341604, 0.2055203, 0.07303344, 0.01386204, 0.001040272),
        (-0.9010431, -0.2383943, 0.5320135, 1.459176, 2.579069, 3.839435, 4.728744),
        (0.1841887, 0.3000594, 0.5086673, 0.9119831, 1.746377, 3.60842, 8.483068),
    ),
    8: (
        (0.05057873, 0.2067212, 0.3144812, 0.2559155, 0.126785, 0.03860791, 0.006468271,
         0.0004421518),
        (-1.049321, -0.4565177, 0.2151947, 1.007718, 1.96269, 3.104554, 4.345112, 5.117076),
        (0.1543183, 0.2423552, 0.3913273, 0.6585496, 1.159258, 2.143084, 4.237951, 9.495416),
    ),
}
_LOGISTIC = {
    2: (
        (0.7276888, 0.2723112),
        (2.061674, 6.57025),
    ),
    3: (
        (0.4408418, 0.495318, 0.0638402),
        (1.530647, 4.020365, 9.77115),
    ),
    4: (
        (0.2496452, 0.526702, 0.208474, 0.01517879),
        (1.225811, 2.838962, 6.205217, 12.84418),
    ),
    5: (
        (0.136526, 0.450998, 0.3310973, 0.07766161, 0.003717176),
        (1.025872, 2.170271, 4.394799, 8.461788, 15.80837),
    ),
    6: (
        (0.07233161, 0.3426051, 0.3858529, 0.1704067, 0.02785492, 0.000948744),
        (0.8816901, 1.740332, 3.311261, 6.079129, 10.71843, 18.65934),
    ),
    7: (
        (0.03698778, 0.2400095, 0.3770738, 0.2537361, 0.08171666, 0.01020869, 0.0002674686),
        (0.7705031, 1.440965, 2.601825, 4.576109, 7.785486, 12.87364, 21.28137),
    ),
    8: (
        (0.01974464, 0.1634725, 0.3328488, 0.2998607, 0.1448694, 0.03567185, 0.003461475,
         7.057352e-05),
        (0.6916165, 1.238322, 2.143909, 3.637718, 6.012484, 9.647484, 15.16982, 24.02973),
    ),
}
# fmt: on
