import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.io.headers import inherited, number, to_cards, to_header

LONG = "a string that is too long for one card, " * 4 + "and ends here"


def cards(*lines):
    return "".join(line.ljust(80) for line in lines)


@pytest.mark.parametrize(
    "card",
    [
        "KEY     = 1.5D2",
        "KEY     = 1.5d2",
        "KEY     = 1.5e2 / é",
        "key     = 150",
        "HIERARCH KEY = 150.",
        "KEY     = '150'",
        "KEY     = \t150",
    ],
)
def test_a_number_however_it_is_written(card):
    assert number(to_header(cards(card))["KEY"]) == 150


@given(st.text("ABCab=&'/ .-+1eD():,\0\té", max_size=30), st.sampled_from(["", "KEY     = ", "CONTINUE  "]))
def test_a_malformed_card_spoils_no_other(text, start):
    header = to_header(cards("OBJECT  = 'a&'", start + text, "MAGZP   = 20"))
    assert header["MAGZP"] == to_header(to_cards(header))["MAGZP"] == 20
    assert len(dict(header.items())) <= 3


@pytest.mark.parametrize(
    ("says", "primary_axes", "inherits"),
    [({}, 0, True), ({}, 2, False), ({"INHERIT": True}, 2, True), ({"INHERIT": False}, 0, False)],
)
def test_when_an_extension_inherits(says, primary_axes, inherits):
    merged = inherited(to_header(BUNIT="own", **says), to_header(NAXIS=primary_axes, BUNIT="other", MAGZP=20))
    assert merged["BUNIT"] == "own"
    assert ("MAGZP" in merged) == inherits


def test_cards_keep_what_is_true_of_other_pixels():
    header = fits.Header({"BITPIX": 8, "EXTNAME": LONG, "ORIGIN": LONG, "BSOFTEN": 1.0, "OBJECT": "it's"})
    assert dict(to_header(to_cards(header))) == {"ORIGIN": LONG, "OBJECT": "it's"}
