"""Samplers of the latent utilities, and the Gibbs and EM steps that are built on them."""
