"""No row is dropped for its id, and no id changes."""

import csv

import openpyxl
import pyarrow as pa
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.catalog.files import read_catalog, write_catalog
from crowdsource_core.errors import InputError
from crowdsource_core.io.positions import read_positions
from crowdsource_core.io.text import decode_text

IDS = [
    "#1",
    "A",
    "# 2",
    "#N/A",
    "RA",
    "two\nlines",
    "a\n\n#b",
    'É, "a"\tstar',
    "two  spaces",
    "--",
    "007",
    "deg",
    "€",
]
ROWS = [[name, 10.5 + i, -0.25] for i, name in enumerate(IDS)]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "cp1252"]


def assert_whole(path, rows=ROWS):
    found = read_positions(path)
    assert list(map(list, zip(found.ids, found.ra, found.dec, strict=True))) == rows


@pytest.mark.parametrize("delimiter", ",;\t| ")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_in_text(tmp_path, delimiter, encoding):
    with (tmp_path / "t").open("w", encoding=encoding, newline="") as file:
        file.write("# my targets\r\n")
        csv.writer(file, delimiter=delimiter).writerows([["name", "ra", "dec"], *ROWS])
        file.write("# the end, by ra, then dec\r\n")
    assert_whole(tmp_path / "t")


def test_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "ra", "dec"], *ROWS]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert_whole(tmp_path / "t.xlsx")


@pytest.mark.parametrize("form", ["ascii.ecsv", "votable", "parquet"])
def test_as_astropy_writes_them(tmp_path, form):
    Table(rows=ROWS, names=["name", "ra", "dec"]).write(tmp_path / "t", format=form)
    assert_whole(tmp_path / "t")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_in_a_fits_table_that_breaks_the_rule_of_ascii(tmp_path, encoding):
    Table(rows=[["Étoile".encode(encoding), 1.5, 2.5]], names=["name", "ra", "dec"]).write(
        tmp_path / "t.fits"
    )
    assert_whole(tmp_path / "t.fits", [["Étoile", 1.5, 2.5]])


@pytest.mark.parametrize(
    ("text", "ra"),
    [
        ("ra,dec\n1.5,2\n#2.5,2\n3.5,2\n", [1.5, 3.5]),
        ("dec,ra\n2.0,1.5\n#2.0,2.5\n", [1.5]),
        ("id ra dec\na 1.5 2\n# b 2.5 2\n# 2.5 2\n", [1.5]),
        ("id,ra,dec\n101.01,1.5,2\n#2,2.5,2\n#3,nan,nan\n", [1.5, 2.5, float("nan")]),
        ("mag,id,ra,dec\n12,a,1.5,2\n#13,b,2.5,2\n", [1.5]),
        ("id,ra,dec\n#1,1.5,2\n#2,2.5,2\n", [1.5, 2.5]),
        ("ra,dec\n1.5,2\n#N/A,#N/A\n3.5,2\n", [1.5, float("nan"), 3.5]),
    ],
)
def test_a_row_that_is_commented_out_is_told_from_an_id(tmp_path, text, ra):
    (tmp_path / "t").write_text(text)
    assert read_positions(tmp_path / "t").ra.tolist() == pytest.approx(ra, nan_ok=True)


@pytest.mark.parametrize("ending", ["fits", "parquet"])
def test_our_catalogs_give_them_back(tmp_path, ending):
    ids = [*IDS, "β\\n Cen", "星"]
    write_catalog(pa.table({"id": ids, "plain": ["a\\xc9"] * len(ids)}), tmp_path / f"t.{ending}")
    assert read_catalog(tmp_path / f"t.{ending}").to_pydict() == {"id": ids, "plain": ["a\\xc9"] * len(ids)}


@given(
    st.lists(st.text("aZ 7éÉñüØß°µ±“–€", min_size=1, max_size=8), min_size=1, max_size=4),
    st.sampled_from(ENCODINGS),
)
def test_any_of_the_encodings(names, encoding):
    text = "name,ra,dec\n" + "".join(f"star {name} x,1.5,2\n" for name in names)
    content = text.encode(encoding)
    if encoding != "cp1252" or "\ufffd" in content.decode(errors="replace"):  # or it is UTF-8 as well
        assert decode_text(content) == text


def test_a_votable_in_the_encoding_that_it_declares(tmp_path):
    Table(rows=[["Łódź", 1.5, 2.5]], names=["name", "ra", "dec"]).write(tmp_path / "t", format="votable")
    (tmp_path / "t").write_text((tmp_path / "t").read_text().replace("utf-8", "ISO-8859-2"), "iso-8859-2")
    assert_whole(tmp_path / "t", [["Łódź", 1.5, 2.5]])


def test_a_letter_far_down_a_long_table_counts():
    text = "a,1.5,2\n" * 100_000 + "Étoile,1.5,2\n"
    assert decode_text(text.encode("cp1252")) == decode_text(text.encode()) == text


def test_bytes_that_are_no_text_are_refused(tmp_path):
    (tmp_path / "t").write_bytes(b"name,ra,dec\n\x81\x8d,1,2\n")
    with pytest.raises(InputError, match=r"t: .*save it as UTF-8"):
        read_positions(tmp_path / "t")
