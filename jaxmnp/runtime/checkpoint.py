"""Checkpoints: a record of a fit's expensive steps, from which a second run takes their results.

A fit is a deterministic function of its inputs and its seed. So a run that finds a checkpoint
goes through the same steps without computing them, and carries on where the record ends.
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

from jaxmnp.errors import DataError, ModelError, warn
from jaxmnp.runtime import archive

T = TypeVar("T")

_FORMAT = "jaxmnp checkpoint"
_VERSION = 1
# The least time between two writes, in seconds. An interrupted fit loses little more than this.
_LEAST_INTERVAL = 2.0
# The largest share of a fit's time that writing may take, so large files are written less often.
_MOST_SHARE_OF_TIME = 0.03


def digest(*parts: Any) -> str:
    """A hash of arrays by their bytes, and of anything else by its repr without addresses."""
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hashed.update(np.ascontiguousarray(part).data)
        else:
            hashed.update(re.sub(r" at 0x\w+", "", repr(part)).encode())
    return hashed.hexdigest()[:32]


class _Diverged(Exception):
    """The fit took a step that is not the checkpoint's next."""


class Checkpoint:
    """The results of a fit's steps so far, by the name of the kind of step.

    Args:
        path: The checkpoint's file, or None to record nothing.
        subject: A `digest` of all that the fit depends on.
        earlier_subject: The digest that an earlier jaxmnp made for this fit, if that differs.
    """

    def __init__(
        self, path: str | os.PathLike | None = None, subject: str = "", earlier_subject: str = ""
    ) -> None:
        self.path = path
        self._subject = subject
        self._steps: dict[str, list] = {}
        self._states: dict[str, list] = {}
        self._taken: Counter[str] = Counter()
        self._next_save = 0.0
        self._unsaved = True
        self._has_warned = False
        if path is not None and Path(path).expanduser().exists():
            content = archive.read(path, _FORMAT, _VERSION)
            if content["subject"] == subject:
                self._steps = {name: list(steps) for name, steps in content["steps"].items()}
                self._states = content["states"]
                self._unsaved = False
            elif content["subject"] == earlier_subject:
                self._set_aside()
            else:
                raise ModelError(
                    f"The checkpoint {str(path)!r} comes from another model, data set, method, "
                    "seed or option. Repeat that fit, give another path, or delete the file to "
                    "start afresh."
                )
        # A path that cannot be written should fail before the work, not after it.
        try:
            self._write()
        except OSError as error:
            raise DataError(
                f"The checkpoint {str(path)!r} cannot be written ({error.strerror}). Make room "
                "for it, or give another path."
            ) from None

    def run(self, fit: Callable[[], T]) -> T:
        """Run a fit from this checkpoint. A fit that leaves the recorded steps starts afresh."""
        try:
            return fit()
        except _Diverged:
            self._set_aside()
            self._steps = {}
            self._states = {}
            self._taken = Counter()
            self._unsaved = True
            return fit()
        finally:
            self.save()

    def _set_aside(self) -> None:
        assert self.path is not None
        path = Path(self.path).expanduser()
        try:
            aside = path.replace(path.with_name(f"{path.name}.{digest(path.read_bytes())[:8]}.old"))
            outcome = f"The file is kept as {str(aside)!r}."
        except OSError as error:
            self.path = None
            outcome = (
                f"The file cannot be renamed ({error.strerror}), so it stays as it is, and this "
                "fit has no checkpoint."
            )
        _warn(
            "The checkpoint comes from another version of jaxmnp, another optimizer or precision, "
            f"or another kind of processor, so the fit starts afresh. {outcome}"
        )

    def step(
        self,
        name: str,
        inputs: tuple,
        compute: Callable[[], tuple[PyTree, list]],
        like: PyTree = (),
    ) -> tuple[PyTree, list]:
        """The state and the list of arrays that `compute()` gives, from the record if it has them.

        `like` has the state's structure. Only the last state of each name is kept, and is returned
        for the earlier steps too. So nothing but the next step of that name may use a state.
        """
        if self.path is None:
            return compute()
        steps = self._steps.setdefault(name, [])
        inputs_digest = digest(*inputs)
        number = self._taken[name]
        if number < len(steps):
            recorded_digest, recorded_results = steps[number]
            if recorded_digest != inputs_digest:
                raise _Diverged
            state = jax.tree.unflatten(jax.tree.structure(like), self._states[name])
            results = list(recorded_results)
        else:
            state, results = compute()
            self._states[name] = jax.tree.leaves(state)
            steps.append((inputs_digest, [np.asarray(part) for part in results]))
            self._unsaved = True
            if time.monotonic() > self._next_save:
                self.save()
        self._taken[name] += 1
        return state, results

    def save(self) -> None:
        """Write the checkpoint. After a failure the fit goes on, and a later write may succeed."""
        start = time.monotonic()
        try:
            self._write()
        except (OSError, DataError) as error:  # DataError means that the folder is gone
            if not self._has_warned:
                self._has_warned = True
                cause = getattr(error, "strerror", None) or "its folder is gone"
                _warn(
                    f"The checkpoint {str(self.path)!r} could not be written ({cause}). The fit "
                    "goes on, and its result is not affected. To be able to resume it from here, "
                    "make room on that disk."
                )
        end = time.monotonic()
        self._next_save = end + max(_LEAST_INTERVAL, (end - start) / _MOST_SHARE_OF_TIME)

    def _write(self) -> None:
        if self.path is None or not self._unsaved:
            return
        states = jax.tree.map(np.asarray, self._states)
        content = {"subject": self._subject, "steps": self._steps, "states": states}
        archive.write(self.path, _FORMAT, _VERSION, content)
        self._unsaved = False


def _warn(message: str) -> None:
    warn(message)
