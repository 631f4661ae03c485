"""The priors of the Gibbs sampler (McCulloch, Polson and Rossi, 2000)."""
