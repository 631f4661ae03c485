"""Compile the programs of `jaxmnp check` for an H100, with no card: `make h100`."""
