"""Sources whose columns have types, as pandas frames: Parquet, Arrow, Stata and polars."""

import contextlib
import io
import sys
from typing import Any

import pandas as pd

from jaxmnp.data.files.bytes import reading
from jaxmnp.data.labels import label
from jaxmnp.data.limits import check_memory

# For each column that has them, the number that each value label stands for.
ValueLabels = dict[str, dict[str, float]]


def read_parquet(raw: bytes, name: str) -> pd.DataFrame:
    """A Parquet file. Its metadata tell beforehand whether it will fit in memory."""
    with reading(name, "Parquet"):
        import pyarrow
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
            "Keep only the columns and the cases that the model needs.",
        )
        # Text is read as a dictionary, or a long label that recurs could fill the memory.
        kinds = (pyarrow.string(), pyarrow.large_string(), pyarrow.binary(), pyarrow.large_binary())
        texts = [field.name for field in file.schema_arrow if field.type in kinds]
        table = parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=texts).read()
        return _arrow_frame(table, texts)


def from_arrow(source: Any) -> pd.DataFrame | None:
    """A pyarrow table; None for anything else."""
    pyarrow = sys.modules.get("pyarrow")  # whoever has such a table has imported it
    if pyarrow is None or not isinstance(source, pyarrow.Table):
        return None
    return _arrow_frame(source, [])


def _arrow_frame(table: Any, texts: list[str]) -> pd.DataFrame:
    """An Arrow table as a frame. One that came from pandas regains its index and categoricals."""
    described = table.schema.pandas_metadata or {"columns": [], "index_columns": []}
    frame = table.replace_schema_metadata().to_pandas()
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


def plain_types(values: pd.Series) -> pd.Series:
    """A column of an Arrow type as pandas' own: text, a categorical, numbers or times."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        levels = values.cat.categories
        if isinstance(levels.dtype, pd.ArrowDtype):
            return values.cat.rename_categories(plain_types(pd.Series(levels)).to_numpy())
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    import pyarrow

    # Whole numbers with gaps would become floats, and long ids would lose digits.
    return pyarrow.array(values.array).to_pandas(integer_object_nulls=True)


def read_stata(raw: bytes, name: str) -> tuple[pd.DataFrame, ValueLabels]:
    """A Stata file. A column whose every value has a separate label becomes categorical."""
    with reading(name, "Stata"):
        frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
        value_labels = {}
        for column, labelled in _labelled(raw, frame).items():
            if not isinstance(labelled.dtype, pd.CategoricalDtype):
                continue
            pairs = pd.DataFrame({"text": labelled, "code": frame[column]}).dropna()
            codes = dict(pairs.drop_duplicates().itertuples(index=False))
            # A label on a few values, such as "none" on 0, leaves a quantity a quantity.
            if all(isinstance(text, str) for text in codes):
                frame[column] = labelled
                # Labels that are themselves numbers mean those numbers, not their codes.
                if pd.to_numeric(pd.Series(list(codes)), errors="coerce").isna().any():
                    value_labels[column] = {label(text): float(codes[text]) for text in codes}
        return frame, value_labels


def _labelled(raw: bytes, frame: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns of a Stata file, with value labels instead of their numbers."""
    with contextlib.suppress(ValueError):
        return dict(pd.read_stata(io.BytesIO(raw)).items())
    # pandas refuses the whole file if one column gives two values the same label.
    columns = {}
    for column in frame.select_dtypes("number"):
        with contextlib.suppress(ValueError):
            columns[column] = pd.read_stata(io.BytesIO(raw), columns=[column])[column]
    return columns


def from_polars(source: Any) -> pd.DataFrame | None:
    """A polars frame, eager or lazy; None for anything else."""
    polars = sys.modules.get("polars")  # whoever has such a frame has imported it
    if polars is None or not isinstance(source, polars.DataFrame | polars.LazyFrame):
        return None
    source = source.lazy().collect()
    frame = source.to_pandas()
    for name, dtype in source.schema.items():
        # Unlike an Enum's, these levels are in an order that nobody chose.
        if dtype == polars.Categorical:
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame
