import bz2
import gzip
import lzma

import pytest
from numpy.testing import assert_array_equal

from jaxmnp.errors import DataError

CLEAN = "trip,mode,chosen,cost\n1,Métro,1,1.5\n1,None,0,1200\n2,Métro,0,-0.25\n2,None,1,3.125\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path, read):
    def load(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read(path, **options)

    return load


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "declared": "sep=|\r\n" + CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "grouped thousands": EUROPEAN.replace("1200", "1.200,0"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": CLEAN.replace("None", '"None"'),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n  \n"),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "title": "My survey\n" + CLEAN,
    "padded title": "My survey,,,\n,,,\n" + CLEAN,
    "title with delimiters": "Survey, wave 2, spring, final\n" + CLEAN,
    "title with a quote": '"Survey\n' + EUROPEAN,
    "title with the names": "trip mode chosen survey\n" + CLEAN.replace(",", " "),
    "declared and title": "sep=;\nSurvey; 2020\n" + EUROPEAN,
    "all at once": ("Survey\r\n\r\n" + EUROPEAN.replace(";", " \t")).encode("utf-16"),
    "space-separated": CLEAN.replace(",", " "),
    "spaces and decimal commas": "Survey, 2020\n" + EUROPEAN.replace(";", " "),
    "aligned": "  " + CLEAN.replace(",", "    ").replace("\n", " \n   "),
    "aligned with tabs": CLEAN.replace(",", "\t").replace("None", "None\t"),
    "row names": "".join(
        (f'"{k}" ' if k else "") + line for k, line in enumerate(CLEAN.splitlines(keepends=True))
    ).replace(",", " "),
    "last delimiter": CLEAN.replace("\n", ",\n").replace("cost,", "cost"),
    "non-breaking spaces": CLEAN.replace(",", "\xa0,\xa0").replace("1200", "1\xa0200"),
    "spaces after quotes": CLEAN.replace("None", ' "None" '),
    "other delimiters alone": EUROPEAN + ",,,\n",
    "letter case": CLEAN.replace("trip,mode", "Trip,MODE")
    .replace("cost", "Cost")
    .replace("2,Métro", "2,MÉTRO "),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(EUROPEAN.encode("utf-16")),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_file(load, encode, form):
    data = load(FORMS[form])
    assert data.alternatives == ("Métro", "None")
    assert data.cases.tolist() == [1, 2]
    assert_array_equal(data.chosen, [0, 1])
    assert_array_equal(encode("cost", data)[1].generic[..., 0], [[1.5, 1200], [-0.25, 3.125]])


@pytest.mark.parametrize(
    "ids", [("007", "7"), ("1.1", "1.10"), ("NA", "US"), (2**53, 2**53 + 1), (10**25, 10**25 + 1)]
)
def test_ids_are_not_merged(load, ids):
    rows = "".join(f"{i},NA,1,{i}\n{i},b,0,{i}\n" for i in ids)
    data = load("trip,mode,chosen,group\n" + rows, panel="group")
    assert list(map(str, data.cases)) == list(map(str, ids))
    assert data.alternatives == ("NA", "b")
    assert_array_equal(data.panel, [0, 1])
    assert_array_equal(data.groups("group"), [0, 1])


REFUSED = {
    "is empty": " \n",
    "no rows": "trip,mode,chosen\n",
    "binary": b"PK\x03\x04\x14\x00\x08\x00\xff\xfe",
    "Line 3 .* has 3 fields": CLEAN.replace(",1200", ""),
    "Line 3 .* has 5 fields": CLEAN.replace("1200", "1,200"),
    "Line 3 .* quotation": CLEAN.replace("1200", '"1200'),
    "remove notes": CLEAN + "Source: my survey\n",
    "looks like data.*header=1": "3,None,1,2\n" + CLEAN,
    "give sep=": CLEAN.replace(",", ":"),
    "Line 2 .* has 5 fields": "trip,mode,chosen,cost\n1,a,1,2,5\n2,b,1,3,5\n",
    "could be separated": "a,b;c\n1,2;3\n",
    "More than one column": CLEAN.replace("cost", "mode"),
    r"'trip' has missing values \(data rows 3, 4, first at line 4\)": CLEAN.replace("\n2", "\nNA"),
    r"'cost' has missing values \(case 1, at line 3\)": CLEAN.replace("1200", ""),
    "'NA'.*missing value": CLEAN.replace("1200", "NA"),
    "'1,200'.*ambiguous": CLEAN.replace("1200", '"1,200"'),
    "'12,5'.*ambiguous": CLEAN.replace("1200", '"12,5"'),
    "'1.200'.*ambiguous": EUROPEAN.replace("1200", "1.200"),
    "'1.234'.*ambiguous": "trip;mode;chosen;cost\n1;a;1;1.234\n1;b;0;900\n",
    "'1,234'.*ambiguous": "trip;mode;chosen;cost\n1;a;1;1,234\n1;b;0;900\n",
    "looks like a missing value": "trip,mode,chosen,cost\n1,a,1,low\n1,b,0,NA\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_files(load, encode, message):
    with pytest.raises(DataError, match=message):
        encode("cost", load(REFUSED[message]))


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [("1,234", ",", 1.234), ("1,234", ".", 1234), ("1.234", ",", 1234), ("1.234", ".", 1.234)],
)
def test_decimal_settles_a_doubt(load, cell, decimal, value):
    text = f"trip;mode;chosen;cost\n1;a;1;{cell}\n1;b;0;900\n"
    with pytest.raises(DataError, match="decimal="):
        load(text).values("cost")
    assert_array_equal(load(text, decimal=decimal).values("cost"), [[value, 900]])


def test_other_options(load):
    text = "3:a:1:2\ntrip:mode:chosen:cost\n1:łódź:1:2\n1:b:0:3\n".encode("cp1250")
    assert load(text, sep=":", encoding="cp1250", header=1).alternatives == ("łódź", "b")
    for bad in {"sep": "ab"}, {"encoding": "x"}, {"header": -1}, {"sheet": 0}, {"decimal": ";"}:
        with pytest.raises(DataError, match=f"{next(iter(bad))}="):
            load(CLEAN, **bad)


def test_spaces_in_labels_and_empty_cells(load):
    aligned = "trip  mode     chosen\n1     red bus  1\n1     car      0\n"
    assert load(aligned).alternatives == ("red bus", "car")
    assert load("trip note mode chosen\n1  a 1\n1 x b 0\n").alternatives == ("a", "b")


def test_paths_that_are_not_files(tmp_path, read):
    with pytest.raises(DataError, match=r"no file .* local file"):
        read(str(tmp_path / "absent.csv"))
    with pytest.raises(DataError, match="Cannot read"):
        read(tmp_path)
