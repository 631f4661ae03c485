"""What can be computed from a fitted model."""
