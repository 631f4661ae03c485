import jax
import pytest
from hypothesis import settings

import jaxmnp as jm
from tests import datasets, exact

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def travelmode_fit():
    return jm.fit(*datasets.travelmode(), progress=False)


@pytest.fixture(scope="session")
def trio_fit():
    return jm.fit(exact.MODEL, exact.read(exact.frame()), progress=False)
