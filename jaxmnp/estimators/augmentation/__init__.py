"""What Monte Carlo EM and Gibbs sampling share: draws of the latent utilities and effects.

Given its latent utilities W, a probit is the linear mixed model

    W = Xβ + Zb + ε,    b ~ N(0, D) for each person,    ε ~ N(0, Σ) for each case.

regression.py        The data, and the sums that a regression on them needs.
latent_utilities.py  The draw of W, given the choices or rankings and everything else.
random_effects.py    The draw of b, and how Z and D follow from the model's random terms.

In the arrays' shapes, J counts the alternatives, D their differences from the base, K the free
coefficients, M a person's effects, I the people, and L the cases with their padding.
"""
