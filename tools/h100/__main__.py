"""`make h100`, or for the rows that have some words, `make h100 ARGS="gibbs float32"`.

It prints each program's kernels, loops of unknown length and memory. It exits with 1 if a program
does not compile or takes more memory than was planned, or if a row's result on the CPU is wrong.
"""

import argparse
import sys

# Imported first, so that their own functions keep the real `jax.jit`.
import equinox  # noqa: F401
import jax
import optax  # noqa: F401

from tools.h100 import calls

_LINE = "  {:<52}{:>8}{:>7}{:>10}{:>10}  {}"


def main() -> int:
    calls.replace_jit()
    from jaxmnp.checks import rows
    from jaxmnp.checks.worker import PASSED
    from tools.h100.full_size import Compiler, Program

    parser = argparse.ArgumentParser(prog="make h100", description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    words = parser.parse_args().words
    numbers = rows.selected(words)
    if not numbers:
        parser.error(rows.unmatched(words))
    programs: list[Program] = []

    def report(program: Program) -> None:
        programs.append(program)
        cells = ["", "", "", ""]
        if (facts := program.facts) is not None:
            sizes = (f"{size / 1e6:,.0f}" for size in (facts.size, program.planned))
            cells = [str(facts.kernels), str(facts.unknown_loops), *sizes]
        print(_LINE.format(program.name, *cells, program.fault).rstrip(), flush=True)

    print(f"JAX {jax.__version__}, for an H100 and a million cases. Nothing runs on a card.")
    print("A program is listed under the first row that needs it. Its loops are of unknown length.")
    print(_LINE.format("", "kernels", "loops", "MB", "planned", "").rstrip())
    compiler = Compiler(report)
    wrong = 0
    for row in (rows.ROWS[number] for number in numbers):
        print(f"{row.example.title}, {row.task}, {row.precision}", flush=True)
        outcome = compiler.run(row)
        if outcome.verdict != PASSED:
            wrong += 1
            print(f"  {outcome.verdict} on the CPU: {outcome.detail}", flush=True)
    faults = sum(bool(program.fault) for program in programs)
    print(f"\n{len(programs)} programs, {faults} with a fault. {wrong} rows failed on the CPU.")
    return 1 if faults or wrong else 0


if __name__ == "__main__":
    sys.exit(main())
