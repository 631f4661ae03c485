"""From files, frames and formulas to checked, padded arrays."""

from jaxmnp.data.case_data import CaseData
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
from jaxmnp.data.formula.collinearity import check_estimable
from jaxmnp.data.formula.encoding import Encoding
from jaxmnp.data.formula.parse import Formula
from jaxmnp.data.readers.cases import read_cases
from jaxmnp.data.readers.long import read_long
from jaxmnp.data.readers.wide import read_wide

__all__ = [
    "CaseData",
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
    "read_cases",
    "read_long",
    "read_wide",
]
