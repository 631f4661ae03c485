"""The priors of the Gibbs sampler (McCulloch, Polson and Rossi, 2000).

covariance.py       The three priors, which differ in how they treat Σ (§3, §4 and §5.2).
base.py             What all priors share: the priors of the coefficients and of the random terms.
hyperparameters.py  The priors of Σ in the form that the sampler takes.
draws.py            Draws from a prior, to see what it says (§5 and §7).
values.py           Reading the numbers, vectors and matrices that a user gives.
"""
