"""What a model is: its kernel, its covariance and its parameters."""
