"""How the peak memory of a fit grows with its draws."""

from benchmarks.whole_fit import HEADER, measure

FEW, MANY, TARGET = 1_000, 10_000, 2


def run() -> None:
    print("Peak memory of the Electricity fit, each in a new process")
    print(HEADER)
    few, many = (measure("electricity", "jaxmnp", draws).megabytes for draws in (FEW, MANY))
    print(
        f"{MANY:,} draws take {many / few:.2f} times the memory of {FEW:,}; "
        f"the target is at most {TARGET}."
    )
