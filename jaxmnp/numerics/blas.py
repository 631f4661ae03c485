"""Keeping NumPy's matrix products on one thread, while jaxmnp's own threads use every core.

Otherwise each product waits for threads that have no core, which can double the time of a pass.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

_LOCK = threading.Lock()
# The limit on threads holds for the whole process. The first user sets it, and the last lifts it.
_limit = ExitStack()
_users = 0


@cache
def _libraries() -> Any:
    # Only speed depends on threadpoolctl, so a copy of the source runs without that package.
    with suppress(ImportError):
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()
    return None


@contextmanager
def one_thread() -> Iterator[None]:
    global _users
    with _LOCK:
        if _users == 0 and _libraries() is not None:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if _users == 0:
                _limit.close()
