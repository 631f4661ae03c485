"""A model file's four tables, as plain values."""

import tomllib
from pathlib import Path

from jaxmnp.cli.objects import Place, SettingError, Table
from jaxmnp.errors import suggestion

_TABLES = ("data", "model", "method", "fit")


def read(path: str | None) -> tuple[dict[str, Table], Place]:
    """Every table, empty if the file lacks it or there is no file."""
    content = {} if path is None else _parsed(path)
    for name, table in content.items():
        if not isinstance(table, dict):
            raise SettingError(
                f"{path}: the key {name!r} is outside the tables. Put each key below one of "
                "[data], [model], [method] and [fit], and a random term below [[model.random]]."
            )
        if name not in _TABLES:
            raise SettingError(f"{path}: there is no table [{name}]. {suggestion(name, _TABLES)}")
    return {name: content.get(name, {}) for name in _TABLES}, Place(path)


def data_file(table: Table, place: Place) -> str | None:
    """The file that [data] names."""
    name = table.get("file")
    if not isinstance(name, str | None):
        (place / "data").refuse("file must be a path in quotes.")
    return None if name is None else place.path(name)


def _parsed(path: str) -> Table:
    try:
        # Windows editors may begin a file with a byte-order mark.
        return tomllib.loads(Path(path).expanduser().read_text("utf-8-sig"))
    except OSError as error:
        raise SettingError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise SettingError(f"{path} is not text in UTF-8, as a TOML file must be.") from None
    except (ValueError, RuntimeError) as error:
        raise SettingError(
            f"{path} is not valid TOML: {error}. Text goes in quotes, as does a key with a symbol."
        ) from None
