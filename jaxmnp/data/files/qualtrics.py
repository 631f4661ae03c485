"""Recognizing the rows that Qualtrics writes between the column names and the answers.

The first such row has the text of each question. The second, which a workbook may lack, has cells
such as {"ImportId":"QID1"}.
"""

import re
from collections.abc import Sequence

_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']\s*:""")
# Columns that Qualtrics adds to every survey, with what it writes in place of their question.
_TITLES = {
    ("StartDate", "Start Date"),
    ("EndDate", "End Date"),
    ("RecordedDate", "Recorded Date"),
    ("ResponseId", "Response ID"),
    ("V1", "ResponseID"),
}


def extra_header_rows(names: Sequence[str], below: Sequence[Sequence[object]]) -> int:
    """How many of the rows just below the column names describe the columns: 0, 1 or 2."""
    rows = [[cell if isinstance(cell, str) else "" for cell in row] for row in below[:2]]
    for count, row in enumerate(rows, start=1):
        if any(map(_IMPORT_ID.match, row)):
            return count
    has_titles = bool(rows) and not _TITLES.isdisjoint(zip(names, rows[0], strict=False))
    return int(has_titles)
