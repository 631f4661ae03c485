"""From files, frames and formulas to checked, padded arrays."""

from jaxmnp.data.choice_data import ChoiceData
from jaxmnp.data.column import DataWarning
from jaxmnp.data.design import (
    Design,
    Layout,
    canonical_order,
    canonical_ranks,
    dense_blocks,
    differs_within,
    fingerprint,
)
from jaxmnp.data.encoding import Encoding
from jaxmnp.data.estimable import check_estimable
from jaxmnp.data.formula import Formula
from jaxmnp.data.long import read_long
from jaxmnp.data.wide import read_wide

__all__ = [
    "ChoiceData",
    "DataWarning",
    "Design",
    "Encoding",
    "Formula",
    "Layout",
    "canonical_order",
    "canonical_ranks",
    "check_estimable",
    "dense_blocks",
    "differs_within",
    "fingerprint",
    "read_long",
    "read_wide",
]
