"""A script that reads worksheets in a process of its own. It must not import jaxmnp.

The library python-calamine lays out every cell up to the last one in use, and aborts its process
if memory runs out. One stray cell far from the table is enough for that.

Standard input has a pickle of the import path, the workbook, the positions of the sheets wanted
or None for all, and the bytes of memory to use. Standard output gets pickles of the sheets' names,
and then of each sheet's rows or of the exception that stopped it.
"""

import contextlib
import io
import pickle
import sys
from collections.abc import Iterator
from typing import Any

# The bytes of memory that a cell takes in the library and in Python together.
_CELL_BYTES = 64


def _limit_memory(size: int) -> None:
    with contextlib.suppress(ImportError, OSError, ValueError):  # not every system allows it
        import resource

        if not 0 <= resource.getrlimit(resource.RLIMIT_AS)[0] < size:
            resource.setrlimit(resource.RLIMIT_AS, (size, size))


def _rows(sheet: Any, memory: int) -> list[tuple[int, list[Any]]] | None:
    """The rows that hold anything, each with its line from 0; None if the sheet is too large."""
    last_row, last_column = sheet.end or (0, 0)
    if (last_row + 1) * (last_column + 1) * _CELL_BYTES > memory:
        return None
    lines = enumerate(sheet.to_python(skip_empty_area=False))
    return [(line, row) for line, row in lines if row.count("") < len(row)]


def _answers(raw: bytes, positions: list[int] | None, memory: int) -> Iterator[Any]:
    try:
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        yield book.sheet_names
        for position in range(len(book.sheet_names)) if positions is None else positions:
            try:
                yield _rows(book.get_sheet_by_index(position), memory)
            except Exception as error:
                # Later versions of the library refuse such a sheet themselves.
                if "Cell limit" not in str(error):
                    raise
                yield None
    except MemoryError:
        return
    except Exception as error:
        yield ValueError(str(error))


if __name__ == "__main__":
    sys.path, raw, positions, memory = pickle.load(sys.stdin.buffer)
    _limit_memory(memory)
    for answer in _answers(raw, positions, memory):
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()
