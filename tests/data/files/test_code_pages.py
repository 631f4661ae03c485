"""Labels in any code page are read as written, or a warning names encoding=."""

import warnings

import pandas as pd
import pytest

import jaxmnp as jm

DETECTED = [
    ("gbk", ["火车", "公交", "汽车"]),
    ("cp932", ["電車", "バス", "自動車"]),
    ("cp949", ["기차", "버스", "자동차"]),
    ("cp1251", ["поезд", "автобус", "машина"]),
    ("cp1250", ["pociąg", "łódź", "samochód"]),
    ("cp1250", ["vlak", "pěšky"]),
    ("cp1253", ["τρένο", "λεωφορείο"]),
    ("cp1254", ["otobüs", "dolmuş", "yürüyüş"]),
]
DOUBTFUL = [
    ("gbk", ["男", "女"]),
    ("big5", ["火車", "公車"]),
    ("cp1251", ["да", "нет"]),
    ("cp1251", ["м", "ж"]),
    ("cp1250", ["mały", "duży"]),
    ("cp1250", ["auto", "pieszo", "prędki"]),
    ("cp1250", ["autó", "repülő"]),
    ("cp1250", ["tramvaj", "čtyřkolka"]),
    ("cp1250", ["maşină", "tren"]),
    ("cp1257", ["pėsčiomis", "dviratis"]),
    ("mac_roman", ["Métro", "Vélo"]),
    ("cp850", ["Fußgänger", "Straßenbahn"]),
]
WESTERN = [
    ["Métro", "à pied", "deuxième"],
    ["Fußgänger", "ÖPNV", "Größe"],
    ["ônibus", "avião", "estação"],
    ["montaña", "¿autobús?"],
    ["færge", "på cykel", "køretøj"],
    ["città", "più"],
    ["5 €", "d’or", "£3", "20 m²", "5 °C"],
    ["crème", "coût"],
    ["€", "€€", "€€€"],
]


def trips(labels):
    return pd.DataFrame({"trip": 1, "mode": labels, "y": [1] + [0] * (len(labels) - 1)})


def write_text(path, page, labels):
    trips(labels).to_csv(path, index=False, encoding=page)


def write_stata(path, page, labels):
    as_latin1 = [text.encode(page).decode("latin-1") for text in labels]  # what pandas writes
    trips(as_latin1).to_stata(path, version=117)


def write_value_labels(path, page, labels):
    texts = {k: text.encode(page).decode("latin-1") for k, text in enumerate(labels)}
    trips(list(texts)).to_stata(path, version=114, value_labels={"mode": texts})


def read(path, **options):
    """The alternatives, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = jm.read_long(path, case="trip", alternative="mode", choice="y", **options)
    return list(data.alternatives), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("write", [write_text, write_stata, write_value_labels])
@pytest.mark.parametrize(("page", "labels"), DETECTED)
def test_the_page_is_detected_or_stated(tmp_path, write, page, labels):
    write(path := tmp_path / "a", page, labels)
    assert read(path)[0] == labels
    assert read(path, encoding=page) == (labels, "")


@pytest.mark.parametrize(("page", "labels"), DOUBTFUL)
def test_no_label_is_garbled_in_silence(tmp_path, page, labels):
    write_text(path := tmp_path / "a", page, labels)
    found, said = read(path)
    assert found == labels or "encoding=" in said


@pytest.mark.parametrize("labels", WESTERN)
def test_western_labels_need_no_warning(tmp_path, labels):
    for write, page in (write_text, "cp1252"), (write_stata, "cp1252"), (write_stata, "utf-8"):
        write(path := tmp_path / "a", page, labels)
        assert read(path) == (labels, "")


def test_a_label_far_down_the_file_is_seen(tmp_path):
    rows = "".join(f"{k},samochód,1\n{k},bus,0\n" for k in range(5000))
    (path := tmp_path / "a").write_bytes(f"trip,mode,y\n{rows}4999,pociąg,0\n".encode("cp1250"))
    found, said = read(path)
    assert "pociąg" in found or "encoding=" in said


def test_a_new_stata_file_takes_no_encoding(tmp_path):
    trips(["поезд", "é"]).to_stata(path := tmp_path / "a", version=118)
    assert read(path) == (["поезд", "é"], "")
    with pytest.raises(jm.DataError, match="is in UTF-8"):
        read(path, encoding="cp1251")
