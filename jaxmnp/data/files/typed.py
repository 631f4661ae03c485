"""Sources whose columns have types, as pandas frames: Parquet, Feather, Arrow and polars."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from jaxmnp.data.files.bytes import MEMORY_REMEDY, reading
from jaxmnp.data.limits import check_memory


def read_parquet(raw: bytes, name: str) -> pd.DataFrame:
    """A Parquet file as a frame. The file's metadata tell beforehand whether it fits in memory."""
    with reading(name, "Parquet"):
        from pyarrow import parquet

        file = parquet.ParquetFile(pyarrow.BufferReader(raw))
        rows = file.metadata.num_rows
        columns = file.metadata.num_columns
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        # A cell may hold a list of many values.
        values = sum(group.column(k).num_values for group in groups for k in range(columns))
        check_memory(
            8 * max(values, rows * columns),
            f"The {rows:,} rows and {columns:,} columns of {name}",
            MEMORY_REMEDY,
        )
        # Text is read as a dictionary, or a long label that recurs could fill the memory.
        kinds = (pyarrow.string(), pyarrow.large_string(), pyarrow.binary(), pyarrow.large_binary())
        texts = [field.name for field in file.schema_arrow if field.type in kinds]
        table = parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=texts).read()
        return _arrow_frame(table, texts)


def read_feather(raw: bytes, name: str) -> pd.DataFrame:
    """A Feather file, which is also called an Arrow IPC file, as a frame."""
    with reading(name, "Feather"):
        if raw.startswith(b"FEA1"):  # the first version, which is never compressed
            from pyarrow import feather

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Arrow calls this version deprecated
                return _arrow_frame(feather.read_table(pyarrow.BufferReader(raw)), [])
        file = pyarrow.ipc.open_file(pyarrow.BufferReader(raw))
        batches = []
        size = 0
        for k in range(file.num_record_batches):
            batches.append(file.get_batch(k))
            size += batches[-1].get_total_buffer_size()
            check_memory(2 * size, f"Reading {name}", MEMORY_REMEDY)  # the frame is a second copy
        return _arrow_frame(pyarrow.Table.from_batches(batches, file.schema), [])


def as_pandas(source: Any) -> pd.DataFrame | None:
    """A pandas, Arrow or polars table as a pandas frame; None for anything else."""
    if isinstance(source, pd.DataFrame):
        return source
    return _arrow_frame(source, []) if isinstance(source, pyarrow.Table) else _polars_frame(source)


def _arrow_frame(table: Any, texts: list[str]) -> pd.DataFrame:
    """An Arrow table as a frame. A table made by pandas regains its index and categoricals."""
    described = table.schema.pandas_metadata or {"columns": [], "index_columns": []}
    frame = table.replace_schema_metadata().to_pandas()
    for position, values in enumerate(table.columns):
        if values.null_count and pd.ArrowDtype(values.type).kind in "iu":
            frame.isetitem(position, _whole_numbers(values))
    for name in texts:
        frame[name] = frame[name].astype(object)
    for column in described["columns"]:
        # Parquet keeps a dictionary of text only, so other categoricals come back as plain values.
        if column["pandas_type"] == "categorical" and column["field_name"] in frame:
            frame[column["field_name"]] = frame[column["field_name"]].astype("category")
    stored = [x for x in described["index_columns"] if isinstance(x, str) and x in frame]
    if stored:
        names = {column["field_name"]: column["name"] for column in described["columns"]}
        return frame.set_index(stored).rename_axis([names[name] for name in stored])
    for span in described["index_columns"]:
        if isinstance(span, dict):
            index = pd.RangeIndex(span["start"], span["stop"], span["step"], name=span["name"])
            if len(index) == len(frame):
                frame.index = index
    return frame


def _whole_numbers(values: Any) -> Any:
    """Arrow's whole numbers with gaps, as nullable integers. As floats, long ids would merge."""
    return pd.arrays.IntegerArray(np.array(values.fill_null(0)), np.array(values.is_null()))


def plain_types(values: pd.Series) -> pd.Series:
    """A column in pandas' own types, with floats of 8 bytes."""
    if isinstance(values.dtype, pd.ArrowDtype):
        # Whole numbers with gaps would become floats, and long ids would lose digits.
        values = pyarrow.array(values.array).to_pandas(integer_object_nulls=True)
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        if isinstance(levels.dtype, pd.ArrowDtype) or _is_short_float(levels.dtype):
            return values.cat.rename_categories(plain_types(pd.Series(levels)).to_numpy())
    return _as_displayed(values) if _is_short_float(values.dtype) else values


def _is_short_float(dtype: Any) -> bool:
    return bool(dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8)


def _as_displayed(values: pd.Series) -> pd.Series:
    """Short floats as the decimals that they print as: 1.1, and not 1.100000023841858."""
    short = values.to_numpy(dtype=f"f{values.dtype.itemsize}", na_value=np.nan)
    if short.dtype == np.float16:  # Arrow prints these with too many digits
        distinct, codes = np.unique(short, return_inverse=True)
        printed = distinct.astype(str).astype(float)[codes]
    else:
        printed = pyarrow.array(short).cast("string").cast("float64").to_numpy()
    # A whole number is exact as it is. Its shortest form may round an id's last digits.
    return pd.Series(np.where(short == np.trunc(short), short, printed), values.index)


def _polars_frame(source: Any) -> pd.DataFrame | None:
    """A polars frame, eager or lazy, as a pandas frame; None for anything else."""
    polars = sys.modules.get("polars")  # whoever has such a frame has imported it
    if polars is None or not isinstance(source, polars.DataFrame | polars.LazyFrame):
        return None
    source = source.lazy().collect()
    # pandas has no type for whole numbers of 16 bytes. As text they keep every digit.
    longest = [name for name, dtype in source.schema.items() if str(dtype).endswith("Int128")]
    source = source.cast(dict.fromkeys(longest, polars.String))
    frame = source.to_pandas()
    for name, dtype in source.schema.items():
        if dtype.is_integer() and source[name].null_count():
            frame[name] = _whole_numbers(source[name].to_arrow())
        # Unlike an Enum's, these levels are in an order that nobody chose.
        if dtype == polars.Categorical:
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame
