"""The ordered probit and logit, sampled by the steps of `logit/` with another likelihood.

Given drawn latent variables, a cut point can move only as far as the nearest of them, so that in a
large sample it hardly moves (Cowles, 1996). Here the latent variables are integrated out, and the
cut points move together with the coefficients and the people's effects.

panel.py    Each person's log-likelihood.
setup.py    What is refused, the data by person, and the chains' starts.
"""
