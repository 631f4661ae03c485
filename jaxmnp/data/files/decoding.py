"""From a text file's bytes to its characters."""

import codecs
import re
import warnings

from jaxmnp.data.column import DataWarning
from jaxmnp.errors import DataError

# UTF-32 comes first because its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes in which to look for the zeros of UTF-16. About one line is enough.
_HEAD_BYTES = 200
# Characters that occur in binary files and not in text.
_CONTROL = [chr(code) for code in (*range(0x00, 0x09), *range(0x0E, 0x1A))]
# Characters to search for those at a time, so that all the searches find them in the cache.
_BLOCK_CHARACTERS = 2**17
# An accented letter in UTF-8, as it comes out when read as Windows-1252.
_GARBLED = re.compile("Ã[\xa0-\xbf]")


def decode(raw: bytes, name: str, stated: str | None) -> str:
    """The text, without a byte-order mark or the end-of-file mark of DOS."""
    for encoding in [stated] if stated else _encodings(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if not _is_binary(text):
            if encoding == "cp1252" and not stated and (garbled := _GARBLED.search(text)):
                warnings.warn(
                    f"The file {name} seems to mix UTF-8 with Windows-1252, and is read as the "
                    f"latter, so labels may be garbled or split ({garbled[0]!r}). Save it in one "
                    "encoding, or confirm this one with encoding='cp1252'.",
                    DataWarning,
                    stacklevel=2,
                )
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise DataError(
        f"The file {name} is binary, or is not text in {stated or 'UTF-8, UTF-16 or Windows-1252'}"
        ". Give its code page with encoding=, or save it as CSV, Excel, Parquet or Stata."
    )


def _is_binary(text: str) -> bool:
    # One search for each character is many times faster than one regular expression for all.
    for start in range(0, len(text), _BLOCK_CHARACTERS):
        block = text[start : start + _BLOCK_CHARACTERS]
        if any(character in block for character in _CONTROL):
            return True
    return False


def _encodings(raw: bytes) -> list[str]:
    """The encodings that the bytes could be in, the likeliest first."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = raw[:_HEAD_BYTES]
    even_bytes = head[0::2]
    odd_bytes = head[1::2]
    if even_bytes.count(0) > len(head) / 4:
        return ["utf-16-be"]
    if odd_bytes.count(0) > len(head) / 4:
        return ["utf-16-le"]
    return ["utf-8", "cp1252"]
