from types import SimpleNamespace

import pytest

from jaxmnp.cli import main
from tests.cli.trips import LONG, WIDE, long_frame, wide_frame


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trips")
    long_frame().to_csv(folder / "long.csv", index=False)
    wide_frame().to_csv(folder / "wide.csv", index=False)
    return SimpleNamespace(long=str(folder / "long.csv"), wide=str(folder / "wide.csv"))


@pytest.fixture
def long(files):
    return ["fit", files.long, *LONG]


@pytest.fixture
def wide(files):
    return ["fit", files.wide, *WIDE]


@pytest.fixture
def run(capsys):
    def run(*argv):
        status = main(argv)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
