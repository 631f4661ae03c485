"""Hierarchical Bayes for the logit. `steps.py` has the sweep.

steps.py          One sweep, and its conjugate draws.
panel.py          The data by person, and each person's log-likelihood.
arrangement.py    From a problem to a `Panel`.
rankings.py       The `Panel` for rankings, and for best and worst answers.
prior.py          The prior of β and D.
prior_options.py  From a user's prior to the sampler's.
centring.py       Coordinates in which people's coefficients are nearly independent of β and D.
density.py        The log posterior and its gradient in those coordinates.
hamiltonian.py    The steps that follow that gradient.
divergences.py    When such a step has failed, and what a fit says of the failures.
tuning.py         What a chain learns in its first sweeps, to shape the Hamiltonian steps.
newton.py         The step for a plain logit.
"""
