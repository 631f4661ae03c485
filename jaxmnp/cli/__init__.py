"""The `jaxmnp` command: flags in, text out."""

from jaxmnp.cli.run import main

__all__ = ["main"]
