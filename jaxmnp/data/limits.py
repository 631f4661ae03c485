"""How large data and models may be. Each limit is checked before the memory is taken."""

import contextlib
import functools
import os
from pathlib import Path

from jaxmnp.errors import DataError, ModelError

# The most alternatives of one case. A column with more labels is more likely an id.
MAX_ALTERNATIVES = 1000
# The most columns in one part of a formula, counting each level of a categorical variable. More are
# usually an id that was taken for a category.
MAX_COLUMNS = 1000
# The most coefficients of a formula. The Hessian of this many already takes 800 MB.
MAX_COEFFICIENTS = 10_000
# Bytes of memory for each byte of a file, since reading keeps its bytes, text and cells at once.
FILE_GROWTH = 6
# Bytes for each alternative of each case: a row number and a flag of availability.
_GRID_CELL_BYTES = 9
# Bytes of memory to assume where the system does not say. It is generous, so as to refuse little.
_ASSUMED_MEMORY = 2**36


@functools.cache
def memory() -> int:
    """The bytes of memory of the machine, or of the container if it has fewer."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min((size for size in sizes if size > 0), default=_ASSUMED_MEMORY)


def check_memory(size: int, what: str, remedy: str) -> None:
    """Refuse `size` bytes if they exceed memory, since the process would swap or be killed."""
    if size > memory():
        raise DataError(
            f"{what} would take at least {size / 2**30:,.1f} GiB of memory, and this machine has "
            f"{memory() / 2**30:,.1f} GiB. {remedy}"
        )


def check_grid(cases: int, alternatives: int) -> None:
    """Check the tables of cases by alternatives that every data set has."""
    what = f"{cases:,} cases of {alternatives:,} alternatives"
    check_memory(_GRID_CELL_BYTES * cases * alternatives, what, "Use fewer cases or alternatives.")


def check_design(cases: int, alternatives: int, generic: int, case: int, specific: int) -> None:
    """Check a design, given the number of columns in each part of its formula."""
    coefficients = generic + case * (alternatives - 1) + specific * alternatives
    if coefficients > MAX_COEFFICIENTS:
        raise ModelError(
            f"The formula has {coefficients:,} coefficients with {alternatives:,} alternatives, "
            f"and a model can have {MAX_COEFFICIENTS:,}. Remove any id from it, merge levels, or "
            "move variables to its first part."
        )
    check_memory(
        8 * cases * (alternatives * (generic + specific) + case),
        f"The formula's {generic + case + specific:,} columns for {cases:,} cases",
        "Remove any id from the formula, merge levels, or use fewer cases.",
    )
