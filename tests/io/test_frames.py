"""The frame and the epoch that a table states, and its motions."""

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from astropy.time import Time

from crowdsource_core.errors import InputError, InputWarning
from crowdsource_core.io.positions import read_positions

PLACE = SkyCoord([150.125], [62.25], unit="deg")
OLD, PRECESSED = PLACE.transform_to(FK4()), PLACE.transform_to(FK5(equinox="J1990"))
B1950 = f"{OLD.ra.deg[0]},{OLD.dec.deg[0]}"
MJD_2016 = 57388.5


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, form=None):
        if form:
            content.write(tmp_path / "t", format=form)
        else:
            (tmp_path / "t").write_text(content)
        return read_positions(tmp_path / "t", *columns)

    return read


def assert_placed(found):
    assert SkyCoord(found.ra, found.dec, unit="deg").separation(PLACE).arcsec.max() < 0.05


def votable(system, *fields):
    heads = "".join(f'<FIELD name="{name}" datatype="double" {more}</FIELD>' for name, more, _ in fields)
    cells = "".join(f"<TD>{value}</TD>" for *_, value in fields)
    table = f"<TABLE>{heads}<DATA><TABLEDATA><TR>{cells}</TR></TABLEDATA></DATA></TABLE>"
    return f'<VOTABLE version="1.3"><RESOURCE><COOSYS ID="s" {system}/>{table}</RESOURCE></VOTABLE>'


@pytest.mark.parametrize(
    "text",
    [
        f"RA (B1950),Dec (B1950)\n{B1950}\n",
        f"RA1950,DE1950\n{B1950}\n",
        f"# equinox = B1950\nra,dec\n{B1950}\n",
        f"# frame: FK4\nra,dec\n{B1950}\n",
        f"ra,dec,equinox\n{B1950},B1950\n150.125,62.25,J2000\n{PRECESSED.ra.deg[0]},{PRECESSED.dec.deg[0]},1990\n",
        f"# equinox = 1950\nRAB1950,DEB1950,RAJ2000,DEJ2000\n{B1950},150.125,62.25\n",
        f"GLON,GLAT\n{PLACE.galactic.l.deg[0]},{PLACE.galactic.b.deg[0]}\n",
        "# frame: 12\n# epoch: 4\nra,dec,epoch\n150.125,62.25,3\n",
        f"\\EQUINOX = 'B1950'\n|{'ra':>20}|{'dec':>20}|\n {OLD.ra.deg[0]:>20} {OLD.dec.deg[0]:>20}\n",
        votable(
            'system="eq_FK4" equinox="B1950"', ("ra", 'ref="s">', OLD.ra.deg[0]), ("dec", ">", OLD.dec.deg[0])
        ),
        votable(
            'system="eq_FK5" equinox="J1990"',
            ("ra", ">", PRECESSED.ra.deg[0]),
            ("dec", ">", PRECESSED.dec.deg[0]),
        ),
    ],
)
def test_a_frame_in_text(read, text):
    assert_placed(read(text))


def test_columns_that_are_named_keep_their_frame(read):
    assert_placed(read(f"l,b\n{PLACE.galactic.l.deg[0]},{PLACE.galactic.b.deg[0]}\n", "l", "b"))


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "parquet"])
@pytest.mark.parametrize("how", ["RADESYS", "EQUINOX", "description", "FK4", "Galactic"])
def test_a_frame_as_astropy_writes_it(read, form, how):
    table = QTable({"ra": OLD.ra.to(u.rad), "dec": OLD.dec})
    if how == "description":
        table["ra"].info.description = "Right ascension (B1950)"
    elif how in ("FK4", "Galactic"):
        table = QTable({"place": OLD if how == "FK4" else PLACE.galactic})
    else:
        table.meta[how] = "FK4" if how == "RADESYS" else 1950.0
    assert_placed(read(table, form=form))
    assert_placed(read_positions(table))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra,dec,epoch\n1,2,1950\n", "epoch of 1950 may be an equinox"),
        ("# RADESYS = GAPPT\nra,dec\n1,2\n", "the frame GAPPT"),
        ("ra,dec,pmra,motion\n1,2,3,4\n", "one axis only"),
        ("ra,dec,pmra (km/s),pmdec\n1,2,3,4\n", "the unit of pmra"),
        ("ra,dec,pmra,pmdec,ref_epoch\n1,2,300,4,57388\n", "line 2: ref_epoch is 57388, not a year"),
    ],
)
def test_what_is_unclear_is_refused(read, text, cause):
    with pytest.raises(InputError, match=f"/t[:,] .*{cause}"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec,pmra,pmdec,parallax,ref_epoch\n1,2,300,-40,25,2016\n1,2,,,,2016\n",
        "RA;Dec;PMRA;PMDE;Plx;REF_EPOCH\r\n1;2;300,0;-40;25;2016,0\r\n1;2;;;;\r\n",
        "ra dec pmra pmdec dpmra dpmdec parallax dparallax ref_mjd\n"
        "1 2 300 -40 9 9 25 5 57388.5\n1 2 20 9 9 9 9 5 57388.5",
        "RA (deg),Dec (deg),pmRA (mas/yr),pmDec [arcsec/yr],Plx (arcsec),Epoch\n"
        "1,2,300,-.04,.025,J2016.0\n1,2,0,0,0,\n",
        "ra,dec,pm_ra_cosdec_mas_yr,pm_dec_arcsec_per_yr,parallax_mas,ref_epoch\n1,2,300,-.04,25,2016\n1,2,0,0,0,0\n",
        "ra,dec,pmra,pmdec,plx,ref_epoch\ndeg,deg,[arcsec/yr],mas.yr-1,mas,yr\n1,2,.3,-40,25,2016\n1,2,0,0,0,0\n",
        "RA,DEC,PMRA,PMDEC,PMRA_IVAR,PMDEC_IVAR,PARALLAX,REF_EPOCH\n1,2,300,-40,1,1,25,2016\n1,2,1,1,1,1,0,2016\n",
        "# ref_epoch = 2016\nra,dec,mu_ra,mu_dec,parallax\n1,2,300,-40,25\n1,2,0,0,0\n",
        "#Column\tRA_ICRS\t(F15.11)\tRight ascension (ICRS) at Ep=2016.0\nRA_ICRS\tDE_ICRS\tpmRA\tpmDE\tPlx\n"
        "1\t2\t300\t-40\t25\n1\t2\t\t\t\n",
    ],
)
def test_motions_however_their_columns_are_written(read, text):
    motions = read(text).motions
    np.testing.assert_allclose(motions[:3], [[300, 0], [-40, 0], [25, 0]])
    assert motions.mjd[0] == MJD_2016


@pytest.mark.parametrize(("column", "ra", "mjd"), [(None, 10, MJD_2016), ("RAJ2000", 9.998, 51544.5)])
def test_viziers_two_places_each_have_their_epoch(read, column, ra, mjd):
    found = read("RA_ICRS,DE_ICRS,pmRA,pmDE,RAJ2000,DEJ2000\n10,60,225,0,9.998,60\n10,60,,,10,60\n", column)
    assert (found.ra[0], found.motions.mjd[0]) == pytest.approx((ra, mjd))


def test_the_epoch_of_a_votable(read):
    fields = ("ra", 'ref="s">', 1), ("dec", ">", 2), ("pmra", 'unit="mas.yr**-1">', 300), ("pmdec", ">", 0)
    assert read(votable('system="ICRS" epoch="J2016.0"', *fields)).motions.mjd == [MJD_2016]


def test_motions_turn_with_their_frame():
    moving = SkyCoord(
        PLACE.ra,
        PLACE.dec,
        pm_ra_cosdec=[300] * u.mas / u.yr,
        pm_dec=[-40] * u.mas / u.yr,
        obstime=Time("J2016"),
    )
    turned = moving.galactic
    columns = {
        "glon": turned.l,
        "glat": turned.b,
        "pm_l_cosb": turned.pm_l_cosb,
        "pm_b": turned.pm_b,
        "ref_epoch": [2016],
    }
    equatorial = {"glon": turned.l, "glat": turned.b, "pmra": [300], "pmdec": [-40], "ref_epoch": [2016]}
    for table in (columns, equatorial, moving.to_table(), turned, QTable({"place": turned})):
        np.testing.assert_allclose(
            np.ravel(read_positions(table).motions), [300, -40, 0, MJD_2016], atol=0.01
        )


@pytest.mark.parametrize(
    "kind", [dict, Table, pd.DataFrame, pa.table, lambda columns: Table(columns).as_array()]
)
def test_a_table_in_memory_is_read_as_a_file_is(kind):
    columns = {
        "Name": ["a"],
        "RA": [1.0],
        "DEC": [2.0],
        "pmRA": [300.0],
        "pmDE": [0.0],
        "REF_EPOCH": [2016.0],
    }
    found = read_positions(kind(columns))
    assert (found.ids, found.ra, found.motions.pmra, found.motions.mjd) == (["a"], [1], [300], [MJD_2016])


@pytest.mark.parametrize("dates", ["", ",ref_epoch"])
def test_motions_with_no_date_are_named_and_not_followed(read, dates):
    with pytest.warns(InputWarning, match="no ref_epoch"):
        assert read(f"ra,dec,pmra,pmdec{dates}\n1,2,300,4{dates[:1]}\n").motions.pmra == [0]


@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("pmra (″/yr),pmdec [arcsec/yr],ref_epoch", ".3,-.04,2016"),
        ("ra_pm,dec_pm,pmra,pmdec,ref_epoch", "1.0001,2,300,-40,2016"),
        ("ra_pm,dec_pm,ref_epoch", "300,-40,2016"),
        ("pmra_1,pmra_error_1,pmdec_1,pmra_pmdec_corr_1,ref_epoch_1", "300,1,-40,.2,2016"),
        ("gaia_pmra,gaia_pmdec,parallax_over_error,epoch", "300,-40,50,2016-01-01T12:00:00"),
        ("pmRA_DR3,pmDE_DR3,epoch", "300,-40,57388.5"),
        ("pmra_uas_yr,pmdec_uas_yr,EpRA", "300000,-40000,2016"),
        ("μα*,μδ,obstime", "300,-40,J2016"),
        ("RA proper motion,Dec proper motion,epoch", "300,-40,2457389"),
    ],
)
def test_motions_under_other_names(read, names, values):
    np.testing.assert_allclose(
        np.ravel(read(f"ra,dec,{names}\n1,2,{values}\n").motions), [300, -40, 0, MJD_2016]
    )


@pytest.mark.parametrize("blank", ["-9999", "-999.9", "99999"])
def test_a_placeholder_is_no_motion(read, blank):
    assert not np.any(read(f"ra,dec,pmra,pmdec,plx,ref_epoch\n1,2,{blank},{blank},{blank},2016\n").motions)


@pytest.mark.parametrize(
    ("names", "cause"),
    [("pmra_1,pmdec_1,pmra_2,pmdec_2", "both pmra_1 and pmra_2"), ("pm_l_cosb,pm_b,a,c", "Galactic")],
)
def test_motions_that_cannot_be_told_are_refused(read, names, cause):
    with pytest.raises(InputError, match=cause):
        read(f"ra,dec,{names},ref_epoch\n1,2,300,-40,30,4,2016\n")


@pytest.mark.parametrize(
    "remark",
    [
        "EQUINOX = 1950.0 / of the positions",
        "equinox: B1950 (FK4)",
        "equinox B1950",
        "frame: B1950",
        "Coordinate system: FK4",
        "Coosys B1950: eq_FK4 B1950",
    ],
)
@pytest.mark.parametrize("form", [None, "ascii.ecsv", "fits"])
def test_an_equinox_in_a_comment(read, remark, form):
    table = Table({"ra": OLD.ra.deg, "dec": OLD.dec.deg}, meta={"comments": [remark]})
    assert_placed(read(table if form else f"# {remark}\nra,dec\n{B1950}\n", form=form))


@pytest.mark.parametrize(("name", "value"), [("frame", "fk4"), ("radesys", "FK4"), ("equinox (yr)", "1950")])
def test_a_frame_in_each_row(read, name, value):
    assert_placed(read(f"ra,dec,{name}\n{B1950},{value}\n150.125,62.25,\n"))


def test_an_equinox_in_the_primary_header(tmp_path):
    hdu = fits.table_to_hdu(Table({"ra": OLD.ra.deg, "dec": OLD.dec.deg}))
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"EQUINOX": 1950.0})), hdu]).writeto(tmp_path / "t")
    assert_placed(read_positions(tmp_path / "t"))


@pytest.mark.parametrize(
    "words",
    [
        "RA at the epoch of J2010.0",
        "RA, epoch: J2010.0",
        "RA at J2010.5",
        "RA at mean epoch (1950-2000)",
        "RA from the survey of 1950 plates",
        "Galactic centre survey RA (J2000)",
    ],
)
def test_a_description_that_names_no_other_frame(words):
    table = Table({"ra": PLACE.ra.deg, "dec": PLACE.dec.deg})
    table["ra"].description = words
    assert_placed(read_positions(table))


def test_a_galactic_longitude_is_never_in_hours(read):
    galactic = PLACE.galactic
    assert_placed(
        read(f"l,b\n{galactic.l.to_string(sep=':')[0]},{galactic.b.to_string(sep=':')[0]}\n", "l", "b")
    )
    assert_placed(read(f"glon (deg),glat (deg)\n{galactic.l.deg[0]},{galactic.b.deg[0]}\n"))


def test_dates_as_astropy_writes_them_in_fits(read):
    table = Table({"ra": [1], "dec": [2], "pmra": [300], "pmdec": [0], "ref_epoch": Time(["J2016"])})
    assert read(table, form="fits").motions.mjd == pytest.approx([MJD_2016], abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec,system\n150.125,62.25,PSR B1913+16\n150.125,62.25,eclipsing binary\n",
        "ra,dec,frame,coordinates\n150.125,62.25,obj2013.fits,J204200.0+203000\n",
        "# Coordinates: Galactic bulge field\nra,dec\n150.125,62.25\n",
    ],
)
def test_free_text_is_no_frame(read, text):
    assert_placed(read(text))


@pytest.mark.parametrize(
    "names",
    [
        "hip_plx,gaia_plx",
        "plx_source,mu_L",
        "pmra_dispersion,pmdec_dispersion",
        "n_pmRA,n_pmDE",
        "RAPMdeg,DEPMdeg",
    ],
)
def test_columns_that_only_mention_a_motion(read, names):
    assert read(f"ra,dec,{names},ref_epoch\n1,2,1,2,2016\n").motions is None


def test_a_motion_has_the_errors_and_the_parallax_of_its_own_catalog(read):
    names = "sy_pmra,sy_pmraerr1,sy_pmra_str,sy_pmdec,sy_pmdecerr1,dist_plx,sy_plx,ref_epoch"
    motions = read(f"ra,dec,{names}\n1,2,300,1,a,-40,1,500,25,2016\n1,2,100,200,b,0,200,500,0,2016\n").motions
    np.testing.assert_allclose(motions[:3], [[300, 0], [-40, 0], [25, 0]])


def test_the_epoch_of_a_match_does_not_date_the_tables_own_positions(read):
    text = "ra,dec,gaia_ra,gaia_dec,gaia_pmra,gaia_pmdec,gaia_ref_epoch\n1,2,1,2,300,-40,2016\n"
    with pytest.warns(InputWarning, match="no ref_epoch"):
        assert read(text).motions.pmra == [0]
    assert read(text, "gaia_ra", "gaia_dec").motions.pmra == [300]
