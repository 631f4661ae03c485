"""Run the benchmarks: `python -m benchmarks [NAME ...]`."""

import argparse
import platform

import jax

from benchmarks import fits, ghk, special
from benchmarks.common import Missing, processor

BENCHMARKS = {"ghk": ghk.run, "special": special.run, "fits": fits.run}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")
    device = jax.default_backend()
    print(f"{processor()}; Python {platform.python_version()}, JAX {jax.__version__} on {device}")
    for name in names:
        print(flush=True)
        try:
            BENCHMARKS[name]()
        except Missing as missing:
            print(f"{name}: skipped. {missing}")
