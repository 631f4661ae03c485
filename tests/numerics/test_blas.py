import sys
from contextlib import ExitStack

import pytest
from threadpoolctl import ThreadpoolController

from jaxmnp.numerics import blas, devices

USERS_LIMIT = 3


@pytest.fixture
def threads():
    """Gives the limits of the loaded libraries, which a user has set to `USERS_LIMIT`."""
    libraries = ThreadpoolController().select(user_api="blas")
    if not libraries.info():
        pytest.skip("NumPy's library has no limit that can be set")
    blas._libraries.cache_clear()
    with libraries.limit(limits=USERS_LIMIT):
        yield lambda: {library["num_threads"] for library in libraries.info()}
    blas._libraries.cache_clear()


def test_the_limit_comes_back_when_the_last_of_overlapping_callers_leaves(threads):
    with ExitStack() as first, ExitStack() as second:
        first.enter_context(blas.one_thread())
        second.enter_context(blas.one_thread())
        first.close()
        assert threads() == {1}
    assert threads() == {USERS_LIMIT}


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_the_limit_comes_back_after_an_error_in_a_task(threads, monkeypatch, error):
    seen = []

    def task(_):
        seen.append(threads())
        raise error

    monkeypatch.setattr(devices, "cores", lambda: 2)
    with pytest.raises(error):
        list(devices.parallel_map(task, range(4), lambda: None))
    assert seen[0] == {1}
    assert threads() == {USERS_LIMIT}


def test_the_limit_comes_back_when_the_results_are_abandoned(threads, monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)
    results = devices.parallel_map(abs, range(4), lambda: None)
    next(results)
    assert threads() == {1}
    del results
    assert threads() == {USERS_LIMIT}


def test_without_threadpoolctl_the_limit_is_left_alone(threads, monkeypatch):
    monkeypatch.setitem(sys.modules, "threadpoolctl", None)
    with blas.one_thread():
        assert threads() == {USERS_LIMIT}
