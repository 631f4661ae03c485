"""Analytic approximations of choice probabilities, for Bhat's (2011) MACML.

| in the paper | here |
| --- | --- |
| eq. 3, a choice as events y* < 0 | `base.Events`, which `engine/pairwise.py` builds |
| eq. 4, the probability of all the events | `solow_joe.py` |
| eqs. 5 and 13, normal mixtures for the errors | `numerics/normal_mixtures.py` |
| eqs. 6 to 12, 14 and 17 to 20, events one and two at a time | `gumbel_mixture.py` |
| §3, the composite likelihood of pairs of occasions | `engine/pairs.py`, `engine/pairwise.py` |

`moment_matching.py` has two alternatives to eq. 4 that are not in the paper, and `copula.py` lets
both serve the logit kernel.
"""
