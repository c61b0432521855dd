import codecs
import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table

from crowdsource_core.errors import InputError
from crowdsource_core.io.positions import read_positions

RA, DEC, IDS = [150.125, 10.5], [2.25, -0.5], ["5853498713190525696", "7"]
CSV = "id,ra,dec\n5853498713190525696,150.125,2.25\n7,10.5,-0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CSV.replace("\n", "\r\n").encode(),
        CSV.encode("utf-16"),
        CSV.encode("utf-16-le"),
        gzip.compress(CSV.encode(), mtime=0),
        f"# by ra and dec\nMy targets\n\n{CSV.upper()}# the end\n".encode(),
        CSV.replace("dec\n", "dec\n,deg,[deg]\n--,-----,-----\n").encode(),
        f"# sorted by ra\n# made today\n{CSV.replace(',', ' ')}".encode(),
        CSV.replace("dec\n", "dec,ra,dec\n").replace("5\n", "5,1,1\n").encode(),
        b"id,ra,dec\n,d:m:s,d:m:s\n5853498713190525696,150:07:30,02:15:00\n7,10:30:00,-00:30:00\n",
        CSV.replace(",", ";").replace(".", ",").encode(),
        CSV.replace(",", "\t").replace("\n", "\tmore\n").encode(),
        b"#   1 ID  Number\n#   2 ALPHA_J2000 RA [deg]\n#   3 DELTA_J2000 Dec [deg]\n"
        + CSV[10:].replace(",", " ").encode(),
        b"SOURCE_ID RAJ2000 DEJ2000\n5853498713190525696 10:00:30 +02:15:00\n7 00:42:00.0 -00:30:00\n",
    ],
)
def test_however_a_table_was_typed(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    ra, dec, ids, *_ = read_positions(tmp_path / "t")
    np.testing.assert_allclose([ra, dec], [RA, DEC], rtol=1e-12)
    assert ids == IDS


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "votable", "ascii.ipac", "parquet"])
@pytest.mark.parametrize("encoding", [None, "utf-8-sig", "utf-16"])
def test_every_format(tmp_path, form, encoding):
    path, columns = tmp_path / "t", {"ID": list(map(int, IDS)), "RA": RA, "DEC": DEC, "other": [1.0, 2]}
    if form == "parquet":
        pq.write_table(pa.table(columns), path)
    else:
        Table(columns | {"RA": np.radians(RA)}, units={"RA": "rad"}).write(path, format=form)
    if encoding and form not in ("fits", "parquet"):
        path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    ra, dec, ids, *_ = read_positions(path)
    np.testing.assert_allclose([ra, dec], [RA, DEC], rtol=1e-12)
    assert ids == IDS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n", "no header line names a column 'ra'"),
        ("ra,y\n1,2\n", "no column 'dec'; it has ra, y"),
        ("ra,dec\n1,2\n\n3,97\n", r"line 4: \(3.0, 97.0\) is not a position"),
        ("ra,dec\n1,2\nabc,3\n", "line 3: ra is 'abc'"),
        ("ra,dec\n10:00:00,2\n150.0,3\n", "line 3: '150.0' is not a sexagesimal"),
        ("ra,dec\ndeg,deg\n10:00:00,2\n", "ra looks like hours"),
        ('id,ra,dec\n"a,1,2\nb",3,4\n', "quote is not closed"),
        ('<VOTABLE><RESOURCE><TABLE nrows="9000000000">', "too many rows"),
    ],
)
def test_a_bad_table_is_named(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read_positions(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("R.A. [J2000],Dec. [J2000]", "150.125,2.25"),
        ("Right Ascension,DECLINATION", "10:00:30,+02:15:00"),
        ("RA(J2000) deg,Dec(J2000) deg", "150.125,2.25"),
        ("RA (hours),Decl. (degrees)", f"{150.125 / 15},2.25"),
        ("RA (d:m:s),Dec (d:m:s)", "150:07:30,02:15:00"),
        ("RAh,e_RA,delta,_RAJ2000,_DEJ2000", "10,1,1,150.125,2.25"),
    ],
)
@pytest.mark.parametrize("separator", ",;\t|")
def test_however_the_columns_are_spelt(tmp_path, header, row, separator):
    (tmp_path / "t").write_text(f"{header}\n{row}\n".replace(",", separator))
    np.testing.assert_allclose(read_positions(tmp_path / "t")[:2], [RA[:1], DEC[:1]], rtol=1e-12)


def test_a_bad_value_is_named_under_the_files_own_header(tmp_path):
    (path := tmp_path / "t.csv").write_text("R.A. [J2000],Dec. [J2000]\nabout 150,2\n")
    with pytest.raises(InputError, match=r"r\.a\. \[j2000\] is 'about 150'"):
        read_positions(path)
