"""Checkpoints: a journal of a fit's costly steps, from which a second run takes their results.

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
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmnp.errors import ModelError, warn_of
from jaxmnp.runtime import archive

T = TypeVar("T")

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


class _Diverged(Exception):
    """The fit took a step that is not the journal's next."""


class Checkpoint:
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
                raise ModelError(
                    f"The checkpoint {str(path)!r} comes from another model, data set, method, "
                    "seed or option. Repeat that fit, give another path, or delete the file to "
                    "start afresh."
                )
            self._steps = {name: list(steps) for name, steps in content["steps"].items()}
            self._states, self._unsaved = content["states"], False
        # A path that cannot be written should fail before the work, not after it.
        self.save()

    def run(self, fit: Callable[[], T]) -> T:
        """Make a fit that takes its steps from here. If they are not its own, it starts afresh."""
        try:
            return fit()
        except _Diverged:
            assert self.path is not None
            path = Path(self.path).expanduser()
            aside = path.replace(path.with_name(f"{path.name}.{digest(path.read_bytes())[:8]}.old"))
            warn_of(
                [
                    "The checkpoint comes from another version of jaxmnp, another optimizer or "
                    "another kind of processor, so the fit starts afresh. The file is kept as "
                    f"{str(aside)!r}."
                ],
                stacklevel=4,
            )
            self._steps, self._states, self._taken, self._unsaved = {}, {}, Counter(), True
            return fit()
        finally:
            self.save()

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
                raise _Diverged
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
