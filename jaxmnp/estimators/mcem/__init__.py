"""Monte Carlo EM (Natarajan, McCulloch and Kiefer, 2000). `steps.py` has the algorithm."""
