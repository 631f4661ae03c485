"""Checkpoints: a journal of a fit's dear steps, from which a second run takes their results.

A fit is a deterministic function of its inputs and its seed. So a run that finds a journal goes
through the same steps without computing them, and carries on where the journal ends.
"""

import hashlib
import os
import re
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmnp.errors import ModelError
from jaxmnp.results import archive

_FORMAT, _VERSION = "jaxmnp checkpoint", 1
# It is written at most this often, in seconds, and for at most this share of the time.
_INTERVAL, _SHARE = 2.0, 0.03


def digest(*parts: Any) -> str:
    """Of arrays, and of anything else by its repr, less any address."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(np.ascontiguousarray(part).data)
        else:
            hashed.update(re.sub(r" at 0x\w+", "", repr(part)).encode())
    return hashed.hexdigest()[:32]


class Journal:
    """Without a path it keeps nothing. `subject` is a digest of all that the fit depends on."""

    def __init__(self, path: str | os.PathLike | None = None, subject: str = "") -> None:
        self.path, self._subject = path, subject
        self._steps: dict[str, list] = {}
        self._states: dict[str, list] = {}
        self._taken: Counter[str] = Counter()
        self._due, self._unsaved = 0.0, True
        if path is not None and Path(path).expanduser().exists():
            content = archive.read(path, _FORMAT, _VERSION)
            if content["subject"] != subject:
                raise self._foreign("another model, data set, method, seed or option")
            self._steps = {name: list(steps) for name, steps in content["steps"].items()}
            self._states, self._unsaved = content["states"], False
        # A path that cannot be written should fail before the work, not after it.
        self.save()

    def _foreign(self, cause: str) -> ModelError:
        return ModelError(
            f"The checkpoint {str(self.path)!r} comes from {cause}. Repeat that fit, give another "
            "path, or delete the file to start afresh."
        )

    def step(
        self,
        name: str,
        inputs: tuple,
        compute: Callable[[], tuple[PyTree, list]],
        like: PyTree = (),
    ) -> tuple[PyTree, list]:
        """`compute()`, or what it gave before: a state shaped `like` this, and a list of arrays.

        Only the last state of each name is kept, and stands in for the earlier ones, which nothing
        but the next step of that name may use.
        """
        if self.path is None:
            return compute()
        steps, mark = self._steps.setdefault(name, []), digest(*inputs)
        if (number := self._taken[name]) < len(steps):
            if steps[number][0] != mark:
                raise self._foreign("another version of jaxmnp, or another kind of processor")
            state = jax.tree.unflatten(jax.tree.structure(like), self._states[name])
            results = list(steps[number][1])
        else:
            state, results = compute()
            self._states[name] = jax.tree.leaves(state)
            steps.append((mark, [np.asarray(part) for part in results]))
            self._unsaved = True
            if time.monotonic() > self._due:
                self.save()
        self._taken[name] += 1
        return state, results

    def save(self) -> None:
        if self.path is None or not self._unsaved:
            return
        start, states = time.monotonic(), jax.tree.map(np.asarray, self._states)
        content = {"subject": self._subject, "steps": self._steps, "states": states}
        archive.write(self.path, _FORMAT, _VERSION, content)
        self._unsaved, end = False, time.monotonic()
        self._due = end + max(_INTERVAL, (end - start) / _SHARE)
