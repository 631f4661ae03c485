"""Gibbs sampling (McCulloch, Polson and Rossi, 2000). `steps.py` has the paper's algorithm.

steps.py              One sweep: §3.1, §4 and appendix A.2.
posterior_density.py  What a sweep works on: the data, the priors and a chain's state.
acceleration.py       Nobile's step, and our sweep with added moves.
collapse.py           The added move for Σ, which integrates out one alternative's utilities.
method.py             `Gibbs`: its options, and how long the chains run.
setup.py              From a model and a prior to the posterior density and the first states.
chains.py             Running chains, and keeping their draws.
diagnostics.py        Whether the chains can be trusted.
logit/                The sampler for a logit: hierarchical Bayes.
ordered/              The likelihood of an ordered outcome, for the logit's sampler.
batched.py            The samplers for all the replications of a study.

The priors of §3 to §5 are in `models/priors`, and the draw of the utilities in `augmentation`.
"""
