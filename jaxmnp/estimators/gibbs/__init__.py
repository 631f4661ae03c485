"""Gibbs sampling (McCulloch, Polson and Rossi, 2000). `steps.py` has the algorithm."""
