"""Monte Carlo EM (Natarajan, McCulloch and Kiefer, 2000). `steps.py` has the paper's algorithm.

steps.py            One iteration: §3.2, with the Gibbs sampler of §3.4 and the panel steps of §7.
mixed_model.py      What an iteration works on: the data, and the form of the parameters.
covariance_fit.py   The numerical maximization that a structured Σ or D needs.
expansion.py        Our faster iteration, with parameter expansion.
method.py           `MCEM` and its options.
run.py              Running iterations, and keeping their path.
stopping.py         When to stop, and when to take more draws (§3.3).
position.py         The distance to the maximum, on which the stopping rule rests.
louis.py            Louis's information (§4).
standard_errors.py  How many draws Louis's information needs.
result.py           What a fit reports.
batched.py          EM for all the replications of a study.

The hybrid of §5 is in `estimators/hybrid.py`.
"""
