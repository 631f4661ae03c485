"""What hosts must agree on before they fit one model to all their rows."""

import hashlib

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxmnp.data import ChoiceData, Design, Encoding
from jaxmnp.data.stored import store_encoding
from jaxmnp.errors import DataError, listing
from jaxmnp.models.learned import specify
from jaxmnp.models.model import Model
from jaxmnp.models.specification import Specification
from jaxmnp.runtime.hosts import Hosts

# For each thing that hosts compare, how a message describes a difference and its remedy.
_DIFFERENCES = {
    "alternatives": (
        "their alternatives, or in their order. Read them all with the same alternatives=, "
        "or for an ordered outcome list its levels=."
    ),
    "parameters": (
        "the levels of a category. Give each host some of every level, or code it as dummy columns."
    ),
    "transforms": (
        "what a transform such as scale() or bs() learns. Make it a column before splitting the "
        "data."
    ),
    "panel": "whether they are a panel. Read them all with panel=, or none.",
}


def encode(
    model: Model, source: ChoiceData, data: ChoiceData, hosts: Hosts
) -> tuple[Specification, Encoding, Design, Int[np.ndarray, " N"] | None]:
    """The model on this host's data, and each case's person if people are the decision makers.

    The formula learns from the `source`, which may have counts. `data` has single choices.
    """

    def local() -> tuple:
        specification, encoding = specify(model, source)
        design = encoding.encode(encoding.observed(data))
        return specification, encoding, design, specification.panel(data)

    specification, encoding, design, panel = hosts.attempt(local)
    if hosts.count > 1:
        _check_same_model(specification, encoding, data, hosts)
        # People on this host may all have one case while those on another have several.
        if any(hosts.each_value(panel is not None)):
            panel = data.panel
        if data.people is not None:
            check_apart(data.people, "person", hosts)
    return specification, encoding, design, panel


def _check_same_model(
    specification: Specification, encoding: Encoding, data: ChoiceData, hosts: Hosts
) -> None:
    """Refuse data from which the hosts have learned different models."""
    learned = {
        "alternatives": encoding.alternatives,
        "parameters": specification.names,
        "transforms": [part["state"] for part in store_encoding(encoding)],
        "panel": data.panel is not None,
    }
    first, *others = hosts.each_value(learned)
    for topic, difference in _DIFFERENCES.items():
        if any(other[topic] != first[topic] for other in others):
            raise DataError(f"The hosts' data differ in {difference}")


def check_apart(ids: pd.Index, kind: str, hosts: Hosts) -> None:
    """Refuse an id that several hosts have."""
    if hosts.count == 1:
        return
    hashed = pd.util.hash_array(ids.astype(str).to_numpy(object))
    distinct, counts = np.unique(hosts.gathered(hashed), return_counts=True)
    if (counts > 1).any():
        shared = ids[np.isin(hashed, distinct[counts > 1])]
        raise DataError(
            f"Some {kind} has rows on several hosts ({listing(shared)}). Give each {kind} to one "
            "host, and an id that no other host uses."
        )


def check_distinct(design: Design, key: Float[np.ndarray, " N"], hosts: Hosts) -> None:
    """Refuse hosts that have the same rows, as when each has read the whole file."""
    if hosts.count > 1:
        digest = hashlib.sha256(np.append(key, design.chosen).tobytes()).hexdigest()
        digests = hosts.each_value(digest)
        if len(set(digests)) < len(digests):
            raise DataError(
                "Several hosts have the same rows, which would be counted more than once. Give "
                "each host its own part of the data."
            )
