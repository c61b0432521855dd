import gzip

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table

from crowdsource_core.errors import InputError
from crowdsource_core.validation import read_reference

CSV = "ra,dec,flux_w1,flux_w2\n150.125,2.25,1000.5,20\n150.5,-2.5,,30\n"
EXPECTED = [[150.125, 2.25, 1000.5, 20], [150.5, -2.5, np.nan, 30]]


def values(reference):
    return np.array([reference[name] for name in ("ra", "dec", "flux_w1", "flux_w2")]).T


def saved(tmp_path, content):
    path = tmp_path / "référence table.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("format", ["fits", "ascii.csv", "ascii.ecsv", "ascii.ipac", "votable"])
def test_every_format_gives_the_same_table(tmp_path, format):
    Table.read(CSV, format="ascii.csv").write(tmp_path / "table", format=format)
    np.testing.assert_allclose(values(read_reference(tmp_path / "table")), EXPECTED)


def test_parquet_with_nulls_and_units(tmp_path):
    schema = pa.schema([("RA", "f8"), ("DEC", "f8"), pa.field("m", "f4", metadata={"unit": "mag(AB)"})])
    pq.write_table(pa.table([[1.0, 2.0], [3.0, 4.0], [22.699, None]], schema=schema), tmp_path / "t.parquet")
    reference = read_reference(tmp_path / "t.parquet", fluxes=["m", "m"])
    np.testing.assert_allclose(reference["flux_w1"], [10, np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode("utf-8-sig"),
        CSV.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(CSV.encode(), mtime=0),
        ("Relevé, by ra, dec\n\n" + CSV.upper() + ",,,\n").encode("cp1252"),
        "# sorted by ra and nothing else\n#" + CSV.replace("\n150.5", "\n# doubtful\n150.5"),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t"),
        CSV.replace(",,", ",NaN,").replace(",", "   "),
        CSV.replace(",", " , ").replace("-", "−"),
    ],
)
def test_text_as_people_save_it(tmp_path, content):
    np.testing.assert_allclose(values(read_reference(saved(tmp_path, content))), EXPECTED)


def test_spitzer_cosmos_needs_no_options(tmp_path):
    columns = {"ra": [150.0, 150.1], "dec": [2.0, 2.1], "fl_c1": [0, 2], "fl_c2": [0, 0]}
    Table({**columns, "flux_c1_4": [302.3, 1], "flux_c2_4": [167.7, 1]}).write(tmp_path / "irac.fits")
    reference = read_reference(tmp_path / "irac.fits")
    assert values(reference)[0, 2:] == pytest.approx([1000, 1000], rel=1e-3)  # 15th magnitude
    assert reference["clean_w1"].tolist() == [True, False]
    assert reference["clean_w2"].all()


@pytest.mark.parametrize(("unit", "value"), [("vega", 15), ("AB", 17.699), ("mJy", 0.3023), ("µJy", 302.3)])
def test_units(tmp_path, unit, value):
    path = saved(tmp_path, f"alpha,delta,a,b\n1,2,{value},-99\n")
    reference = read_reference(path, ra="alpha", dec="delta", fluxes=["a", "b"], unit=unit)
    assert reference["flux_w1"][0] == pytest.approx(1000, rel=1e-3)
    assert not reference["flux_w2"][0] > 0


def test_the_files_unit_is_used_unless_ambiguous(tmp_path):
    table = Table(
        {"ra": [1] * u.deg, "dec": [2] * u.deg, "f": [0.3023] * u.mJy, "m": MaskedColumn([15], unit="mag")}
    )
    table.write(tmp_path / "t.ecsv")
    assert read_reference(tmp_path / "t.ecsv", fluxes=["f", "f"])["flux_w1"][0] == pytest.approx(
        1000, rel=1e-3
    )
    with pytest.raises(InputError, match="unit 'mag'; give one of"):
        read_reference(tmp_path / "t.ecsv", fluxes=["m", "m"])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "no header line names a column 'ra'"),
        (CSV.splitlines()[0], {}, "no rows"),
        (CSV.replace("flux_w2", "f2"), {}, "no column 'flux_w2'; it has ra, dec, flux_w1, f2"),
        (CSV.replace("flux_w2", "f2"), {"fluxes": ["f2", "f2"]}, "'f2' has no unit"),
        (CSV, {"fluxes": ["flux_w1"]}, "two flux columns"),
        (CSV.replace("150.5", "10:02:00"), {}, "line 3: ra is '10:02:00'"),
        (CSV.replace("1000.5", '"1,000"'), {}, "line 2: flux_w1 is '1,000'"),
        (CSV.replace("-2.5", "95"), {}, "row 2: .* not a position"),
        (CSV[:-5], {}, "line 3 has 2 values"),
        (b"PAR1 and no more", {}, "cannot read"),
        (b"SIMPLE  = cut short", {}, "cannot read"),
        ("<html><body>Not found</body></html>", {}, "cannot read"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], {}, "cannot read"),
    ],
)
def test_bad_tables_get_one_line_with_the_file_and_the_cause(tmp_path, content, options, cause):
    with pytest.raises(InputError, match=f"table.txt.*{cause}") as error:
        read_reference(saved(tmp_path, content), **options)
    assert "\n" not in str(error.value)


def test_a_missing_table(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv.*No such file"):
        read_reference(tmp_path / "absent.csv")
