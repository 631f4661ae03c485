"""Leaving out the rows of a survey's export that are not answers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmnp.data.column import warn_of_data
from jaxmnp.data.files.qualtrics import extra_header_rows
from jaxmnp.data.files.table import Table
from jaxmnp.errors import DataError, counted


def answers_only(table: Table) -> Table:
    """The table without Qualtrics's extra header rows, with a warning if it had any."""
    size = len(table.index)
    top = [[cells.iloc[k] for cells in table.columns.values()] for k in range(min(size, 2))]
    count = extra_header_rows(list(table.columns), top)
    if not count:
        return table
    if count == size:
        raise DataError("The data have Qualtrics's header rows, but no answers. Export them again.")
    warn_of_data(
        f"Skipped {counted(count, 'row')} below the column names, where Qualtrics describes the "
        "questions. Delete such rows from the data to avoid this warning."
    )
    answers = table.take(np.arange(size) >= count)
    return replace(answers, index=pd.RangeIndex(size - count)) if table.from_file else answers
