import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

from crowdsource_core.errors import InputError
from crowdsource_core.io import workbooks
from crowdsource_core.io.positions import read_positions

HEADER = ["Name", "R.A. [J2000]", "Dec. [J2000]", "notes"]


@pytest.fixture
def book(tmp_path):
    def book(*sheets):
        workbook = openpyxl.Workbook()
        for rows in sheets:
            sheet = workbook.create_sheet()
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return book


@pytest.mark.parametrize(
    "places",
    [
        [[150.125, 32.25], [10.5, -0.5]],
        [["150,125", " 32,25"], ["10,5", "−0,5"]],
        [[datetime.time(10, 0, 30), datetime.timedelta(hours=32.25)], ["00:42:00", "-00:30:00"]],
    ],
)
def test_positions_are_found_under_a_title_on_any_sheet(book, places):
    rows = [["My targets"], [], HEADER, ['É, "a"\tstar', *places[0], "two\nlines"], [7, *places[1]]]
    ra, dec, ids, *_ = read_positions(book([["read", "me"]], rows))
    np.testing.assert_allclose([ra, dec], [[150.125, 10.5], [32.25, -0.5]], rtol=1e-12)
    assert ids == ['É, "a"\tstar', "7"]


def test_a_bad_cell_is_named_by_its_row(book):
    with pytest.raises(InputError, match=r"t.xlsx, line 4: .*'tbd'"):
        read_positions(book([HEADER, ["a", 1, 2], [], ["b", "tbd", 2]]))


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("no column", "no sheet of the workbook names a column 'ra'"),
        ("cut", "the workbook is damaged"),
        ("xls", "save it as one, or as CSV"),
        ("ods", "save it as one, or as CSV"),
        ("large", "unpacked, it is over the limit"),
    ],
)
def test_a_bad_workbook_is_named(book, monkeypatch, fault, cause):
    path = book([["x", "y"], [1, 2]])
    if fault == "cut":
        path.write_bytes(path.read_bytes()[:2000])
    elif fault == "xls":
        path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    elif fault == "ods":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("content.xml", "<a/>")
    elif fault == "large":
        monkeypatch.setattr(workbooks, "LARGEST_TABLE", path.stat().st_size)
    with pytest.raises(InputError, match=f"t.xlsx: .*{cause}"):
        read_positions(path)
