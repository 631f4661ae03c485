"""What Monte Carlo EM and Gibbs sampling share: draws of the latent utilities and effects."""
