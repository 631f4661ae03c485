"""Ways to turn a model into choice probabilities."""
