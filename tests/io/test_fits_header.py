import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from crowdsource_core.io import fits_header
from crowdsource_core.io.fits_header import format_cards, header_values, inherit, without_layout

LONG = "a string that is too long for one card, " * 4 + "and ends here"


def cards(*lines):
    return "".join(line.ljust(80) for line in lines)


def written(**keywords):
    return fits.Header(keywords).tostring(endcard=False, padding=False)


@pytest.mark.parametrize("text", [LONG, "Barnard's star", "''", "MJy/sr", ""])
def test_a_string_is_read_whole(text):
    assert header_values(written(OBJECT=text, AFTER=1)) == {"OBJECT": text, "AFTER": 1}


def test_the_first_of_a_repeated_keyword_counts():
    assert header_values(cards("MAGZP   = 20", "MAGZP   = 25")) == {"MAGZP": 20}


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("1.5D2", 150.0),
        ("1.5e2 / é", 150.0),
        ("\t7", 7.0),
        ("T", "T"),
        ("/ none", ""),
        ("a word", "a word"),
    ],
)
def test_numbers_are_floats_and_all_else_is_text(value, expected):
    found = header_values(cards(f"KEY     = {value}"))["KEY"]
    assert (found, type(found)) == (expected, type(expected))


@given(
    st.sampled_from(["KEY", "CD1_1", "DATE-OBS", "COMMENT", "HISTORY", "END", "ENDTIME", "key", "A B"]),
    st.from_regex(
        r" {0,2}([+-]?[0-9]{0,18}\.?[0-9]{0,3}([ED][+-]?[0-9]{1,3})?|[TF]|'[ a1:&/']{0,6}')", fullmatch=True
    ),
    st.sampled_from(["", " ", "/", " / a comment", " / it's '", " 1"]),
)
@settings(max_examples=500)
def test_a_plain_card_has_the_value_that_astropy_gives(keyword, value, rest):
    card = cards(f"{keyword:8}= {value}{rest}")
    assert header_values(card) == {keyword: fits_header._value_by_astropy(card)}


def test_a_stray_continuation_leaves_the_number_before_it():
    assert header_values(cards("MAGZP   = 20", "CONTINUE  'more'")) == {"MAGZP": 20}


@given(st.text("ABCab=&'/ .-+1eD():,\0é", max_size=30), st.sampled_from(["", "KEY     = ", "CONTINUE  "]))
def test_a_malformed_card_spoils_no_other(text, start):
    assert header_values(cards("OBJECT  = 'a&'", start + text, "MAGZP   = 20"))["MAGZP"] == 20


@pytest.mark.parametrize(
    ("says", "primary_axes", "inherits"),
    [({}, 0, True), ({}, 2, False), ({"INHERIT": True}, 2, True), ({"INHERIT": False}, 0, False)],
)
def test_when_an_extension_inherits(says, primary_axes, inherits):
    merged = inherit(written(BUNIT="own", **says), written(NAXIS=primary_axes, BUNIT="other", MAGZP=20))
    assert header_values(merged)["BUNIT"] == "own"
    assert ("MAGZP" in header_values(merged)) == inherits


def test_a_long_string_is_taken_or_left_with_all_its_cards():
    own = written(OBJECT="own&")
    assert inherit(own, written(OBJECT=LONG, ORIGIN=LONG)) == own + written(ORIGIN=LONG)
    assert without_layout(own + written(EXTNAME=LONG)) == own


def test_cards_keep_their_text_however_it_is_styled():
    text = cards("MJDMIN  = 5.5e4/start", "no keyword at all", "", "COMMENT   spaced")
    assert without_layout(cards("BITPIX  = 8") + text) == text


def test_what_is_written_reads_back_exactly():
    header = {"CD1_1": -2.75 / 3600, "TINY": 1e-30, "OBJECT": "it's", "ORIGIN": LONG, "NAXIS": 2}
    assert dict(fits.Header.fromstring(format_cards(header))) == header
