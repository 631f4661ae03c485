"""`jaxmnp check`: whether this machine gives the right answers."""
