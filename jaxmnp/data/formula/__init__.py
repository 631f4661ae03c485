"""From a formula and choice data to named coefficients and a design."""
