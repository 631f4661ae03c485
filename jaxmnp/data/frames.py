"""Sources whose columns have types, as pandas frames: Parquet, Stata and polars."""

import contextlib
import io
import sys
from typing import Any

import pandas as pd

from jaxmnp.data.files import reading
from jaxmnp.data.labels import label
from jaxmnp.data.limits import check_memory

# For each column that has them, the number that each value label stands for.
ValueLabels = dict[str, dict[str, float]]


def read_parquet(raw: bytes, name: str) -> pd.DataFrame:
    """A Parquet file, whose size in memory its metadata give away."""
    with reading(name, "Parquet"):
        import pyarrow
        from pyarrow import parquet

        file = parquet.ParquetFile(pyarrow.BufferReader(raw))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_memory(
            8 * rows * columns,
            f"The {rows:,} rows and {columns:,} columns of {name}",
            "Keep only the columns and the cases that the model needs.",
        )
        return file.read().to_pandas()


def read_stata(raw: bytes, name: str) -> tuple[pd.DataFrame, ValueLabels]:
    """A Stata file. A column whose every value has a label of its own becomes categorical."""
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
