"""Splitting a large, regular text file into cells with Arrow's CSV parser.

This is a shortcut for the row-by-row reader in `text.py`, which makes a Python string of every
cell. The shortcut gives exactly the same cells, or else None. The row-by-row reader then takes
over, and reports any error.
"""

import csv
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int
from pyarrow import csv as arrow_csv

# Characters to encode and check at a time, so that the file is not copied whole.
_BLOCK_CHARACTERS = 2**22
# Bytes that Arrow parses at a time. This many stay in the processor's cache. A file with a longer
# line may go to the row-by-row reader.
_PARSED_BYTES = 2**19
# What `str.strip` removes. Arrow's idea of white space is not quite Python's.
_WHITE_SPACE = (
    "\t\n\x0b\x0c\r\x1c\x1d\x1e\x1f \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007"
    "\u2008\u2009\u200a\u2028\u2029\u202f\u205f\u3000"
)


class Rows(NamedTuple):
    """The trimmed cells of the rows that hold anything, and each row's line below the header."""

    columns: list[pd.Series]
    lines: Int[np.ndarray, " rows"]


def split_regular(text: str, start: int, delimiter: str, header: list[str]) -> Rows | None:
    """The rows below the header, which begins at the character `start`, if the text is regular.

    Regular text has one row on each line. Every row is as long as the header, and any quotation
    marks enclose whole fields.
    """
    if len(header) < 2 or not any(header) or not re.fullmatch(r"[\t!-~]", delimiter):
        return None
    blocks = []
    while start < len(text):
        # A block ends with a whole line.
        end = text.find("\n", start + _BLOCK_CHARACTERS) + 1 or len(text)
        block = _split_block(text[start:end], delimiter, len(header))
        if block is None:
            return None
        blocks.append(block)
        start = end
    table = pa.concat_tables(blocks)
    if [column[0].as_py() for column in table.columns] != header:
        return None
    table = table.slice(1)
    lines = np.arange(1, len(table) + 1)
    empty = _empty_rows(table)
    if empty.any():
        table = table.filter(~empty)
        lines = lines[~empty]
    return Rows([pd.Series(pd.arrays.ArrowStringArray(x)) for x in table.columns], lines)


def _split_block(text: str, delimiter: str, width: int) -> pa.Table | None:
    """The trimmed cells of some whole lines, or None if they are irregular."""
    if text.startswith("\ufeff"):  # Arrow would drop it as a byte-order mark
        return None
    try:
        content = text.encode()
        if b'"' in content and not _quotes_enclose_fields(content, delimiter):
            return None
        table = _parse(content, delimiter, width)
    except (UnicodeError, pa.ArrowException):
        return None
    longest = max(pc.max(pc.binary_length(column)).as_py() for column in table.columns)
    if longest > csv.field_size_limit():
        return None
    return pa.table([_trimmed(column) for column in table.columns], names=table.column_names)


def _quotes_enclose_fields(content: bytes, delimiter: str) -> bool:
    """Whether all quoting is as RFC 4180 has it, with no line break inside quotation marks."""
    separator = rf"\x{ord(delimiter):02x}"
    field = rf'(?:"(?:[^"\r\n]|"")*"|[^"\r\n{separator}]*)'
    pattern = rf"\A{field}(?:[\r\n{separator}]{field})*\z"
    return pc.match_substring_regex(pa.scalar(content, pa.large_binary()), pattern).as_py()


def _parse(content: bytes, delimiter: str, width: int) -> pa.Table:
    """Every line as a row of text. An empty line is a row of empty cells, so lines keep count."""
    names = [str(k) for k in range(width)]
    return arrow_csv.read_csv(
        pa.BufferReader(content),
        arrow_csv.ReadOptions(column_names=names, block_size=_PARSED_BYTES, use_threads=False),
        arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
        ),
    )


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells without white space around them."""
    chunks = []
    for chunk in column.chunks:
        _, _, characters = chunk.buffers()
        # As signed bytes, all characters outside ASCII are negative.
        lowest = np.frombuffer(characters or b"", np.int8).min(initial=127)
        chunks.append(chunk if lowest > ord(" ") else pc.utf8_trim(chunk, _WHITE_SPACE))
    return pa.chunked_array(chunks, column.type)


def _empty_rows(table: pa.Table) -> np.ndarray:
    empty = np.ones(len(table), dtype=bool)
    for column in table.columns:
        if empty.any():
            empty &= pc.binary_length(column).to_numpy() == 0
    return empty
