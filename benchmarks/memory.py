"""How the peak memory of a fit grows with its draws."""

from benchmarks.electricity import HEADER, find_data, measure

FEW, MANY, TARGET = 1_000, 10_000, 2


def run() -> None:
    path = find_data()
    print("Peak memory of the Electricity fit, each in a new process")
    print(HEADER)
    few, many = (measure("jaxmnp", path, draws).megabytes for draws in (FEW, MANY))
    print(
        f"{MANY:,} draws take {many / few:.2f} times the memory of {FEW:,}; "
        f"the target is at most {TARGET}."
    )
