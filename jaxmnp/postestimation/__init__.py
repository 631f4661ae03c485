"""What can be computed from a fitted model. Every function here takes a `fitted.FittedModel`."""
