"""The options that change a model's utilities: a function, money, a scale and latent classes."""
