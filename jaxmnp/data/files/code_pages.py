"""Detecting the code page of text that is not Unicode."""

import re

from jaxmnp.data.column import warn_of_data

_WESTERN = "cp1252"
# Code pages whose words can pass for Western European ones: Central European, Turkish and Baltic.
_LATIN = ["cp1250", "cp1254", "cp1257"]
# The pages that spreadsheets and statistics programs write. Rarer ones only mislead the detector.
_PAGES = [
    _WESTERN,
    *_LATIN,
    *("cp1251", "cp1253", "cp1255", "cp1256", "cp1258", "cp874"),
    *("cp932", "cp949", "gb18030", "big5", "euc-jp"),
    *("iso8859-2", "koi8-r", "mac-roman", "cp850"),
]
_ACCENTED = "àáâãäåæçèéêëìíîïñòóôõöøùúûüßœÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜŒ"
_LETTER = f"[A-Za-z{_ACCENTED}]"
_SIGNS = "€£¥¢°²³µ§©®™±×÷·•–—‘’´„“”…«»¿¡ºª¼½¾‰"
_WORD_START = f"(?<![!-~{_ACCENTED}])"
_WORD_END = f"(?![!-~{_ACCENTED}])"
# What another page looks like when it is read as Windows-1252.
_ODDITIES = [
    # A rare character.
    f"[^\\x00-\\x7f\xa0\xad{_ACCENTED}{_SIGNS}]",
    # A word without a plain letter, other than "à" and the like, or a price level such as "€€".
    f"{_WORD_START}(?![àèéåøÀÈÉÅØ]{_WORD_END})[{_ACCENTED}][{_ACCENTED}{_SIGNS}]*{_WORD_END}",
    f"{_WORD_START}(?![€£°])[{_SIGNS}][{_ACCENTED}{_SIGNS}]+{_WORD_END}",
    f"[{_ACCENTED}]{{4}}",
    # A sign in the place of a letter.
    f"[²³¼½¾£¥§]{_LETTER}|{_WORD_START}’{_LETTER}|¿(?![^?]*[?])",
    f"{_LETTER}[¿¡¼½¾]|{_LETTER}[ºª±µ©®«»„“”]{_LETTER}",
    # Danish letters and French ones in one word.
    f"[æø]{_LETTER}*[àèêìíùûõ]|[àèêìíùûõ]{_LETTER}*[æø]",
    # An accent where no Western language has it.
    r"[èìùòû][aeiouy]|ì\w|\bè[a-z]|èk|õ(?!e)|ï\b|ñ(?![aeiouáéíóú])|[aeiuy]æ|œ(?![iul])",
]
_NOT_WESTERN = re.compile("|".join(_ODDITIES))
# An accented letter in UTF-8, as it comes out when read as Windows-1252.
_GARBLED = re.compile("Ã[\xa0-\xbf]")
# None of these bytes is ever the second byte of a Chinese, Japanese or Korean character.
_BETWEEN_CELLS = re.compile(rb'[,;"\t\r\n]+|  +')
_BLOCK_BYTES = 2**16
# The detector's scores are low for a few labels, even when it is right. A page counts as sure only
# if its score reaches `_SURE_SCORE`, and `_SURE_RATIO` times the score of any other reading.
_SURE_SCORE = 0.2
_SURE_RATIO = 2.0
# Text that looks Western is doubted only if another reading scores this many times as much.
_DOUBT_RATIO = 2.5


def code_page(raw: bytes, name: str) -> str:
    """The likeliest code page of bytes that are not UTF-8, with a warning if it is in doubt."""
    cells = _sample(raw)
    sample = b"\n".join(cells)  # with spaces, the detector takes Chinese for Korean
    western = decoded(sample, _WESTERN)
    not_utf8 = b"\n".join(cell for cell in cells if decoded(cell, "utf-8") is None)
    if western and _looks_western(not_utf8) and (garbled := _GARBLED.search(western)):
        warn_of_data(
            f"The file {name} seems to mix UTF-8 with Windows-1252, and is read as the latter, so "
            f"labels may be garbled or split ({garbled[0]!r}). Save it in one encoding, or confirm "
            "this one with encoding='cp1252'."
        )
        return _WESTERN
    if _looks_western(sample):
        page = _WESTERN
        best, rivals = _compare(sample, page, _scores(sample, [_WESTERN, *_LATIN]))
        sure = all(score <= _DOUBT_RATIO * best for score in rivals.values())
    else:
        scores = _scores(sample, _PAGES)
        page = next(iter(scores), _WESTERN)
        best, rivals = _compare(sample, page, scores)
        sure = best >= _SURE_SCORE and all(_SURE_RATIO * score <= best for score in rivals.values())
    if not sure:
        warn_of_data(_doubt(name, cells, page, next(iter(rivals), None)))
    return page


def _sample(raw: bytes) -> list[bytes]:
    """Distinct cells that are not ASCII, which together hold every non-ASCII byte of the file."""
    seen = set(range(128))
    cells: dict[bytes, None] = {}
    start = 0
    while start < len(raw):
        gap = _BETWEEN_CELLS.search(raw, start + _BLOCK_BYTES)
        end = gap.end() if gap else len(raw)
        block = raw[start:end]
        if new := block.translate(None, bytes(seen)):
            seen.update(new)
            cells.update((cell, None) for cell in _BETWEEN_CELLS.split(block) if not cell.isascii())
        start = end
    return list(cells)


def decoded(sample: bytes, page: str) -> str | None:
    """The text, or None if the bytes are not in that encoding."""
    try:
        return sample.decode(page)
    except UnicodeError:
        return None


def _looks_western(sample: bytes) -> bool:
    text = decoded(sample, _WESTERN)
    return text is not None and not _NOT_WESTERN.search(text)


def _scores(sample: bytes, pages: list[str]) -> dict[str, float]:
    """The detector's score for each page that can read the sample, the best first."""
    import chardet

    guesses = chardet.detect_all(
        sample, ignore_threshold=True, compat_names=False, include_encodings=pages
    )
    return {
        page: guess["confidence"]
        for guess in guesses
        if (page := guess["encoding"]) and decoded(sample, page) is not None
    }


def _compare(sample: bytes, page: str, scores: dict[str, float]) -> tuple[float, dict[str, float]]:
    """The best score among pages that give the same text as `page`, and the other pages' scores."""
    text = decoded(sample, page)
    rivals = {other: score for other, score in scores.items() if decoded(sample, other) != text}
    best = max((score for other, score in scores.items() if other not in rivals), default=0.0)
    return best, rivals


def _doubt(name: str, cells: list[bytes], page: str, rival: str | None) -> str:
    """A warning that shows a cell, so that the user can tell whether the page is right."""
    differing = (cell for cell in cells if rival and decoded(cell, page) != decoded(cell, rival))
    cell = next(differing, cells[0])
    example = f"{cell.decode(page, 'replace'):.40}"
    other = f" In {rival} that would be '{cell.decode(rival, 'replace'):.40}'." if rival else ""
    return (
        f"The file {name} is not in UTF-8, and its code page is in doubt. It is read as {page}, "
        f"which gives '{example}'.{other} Confirm the page with encoding={page!r}, or give the "
        "right one."
    )
