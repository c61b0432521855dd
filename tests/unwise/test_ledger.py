"""No id ever comes to name another source."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.unwise.ledger import ENTRY, NONE, numbered

PIXEL = 2.75 / 3600


def entries(places, flux=1000.0, dec=0):
    found = np.zeros(len(places), ENTRY)
    ra = places.real * PIXEL / np.cos(np.radians(dec)) % 360
    found["ra"], found["dec"] = found["first_ra"], found["first_dec"] = ra, dec + places.imag * PIXEL
    found["error"], found["flux"], found["dflux"], found["parent"], found["heir"] = 0.05, flux, 10, NONE, NONE
    return found


@given(st.integers(0, 10**6), st.sampled_from([0, 80]))
def test_sources_change_come_and_go_and_no_number_moves(seed, dec):
    rng, ledger, owner, last = np.random.default_rng(seed), np.empty(0, ENTRY), {}, {}
    grid = 3 * (np.arange(-6, 6) + 1j * np.arange(-6, 6)[:, None]).ravel()
    true = grid + rng.uniform(-0.5, 0.5, (len(grid), 2)) @ [1, 1j]
    for _ in range(6):
        present = rng.permutation(np.flatnonzero(rng.random(len(true)) < rng.choice([0, 0.5, 0.9, 1])))
        places = true[present] + rng.normal(0, 0.04, (len(present), 2)) @ [1, 1j]
        numbers, ledger = numbered(entries(places, rng.uniform(700, 1400, len(present)), dec), ledger)
        now = dict(zip(present, numbers, strict=True))
        assert all(owner.setdefault(number, source) == source for source, number in now.items())
        assert all(last.get(source, number) == number for source, number in now.items())
        assert len(set(ledger["number"])) == len(ledger) and (ledger["ended"] == 0).sum() == len(present)
        last = now


def test_a_number_does_not_creep_to_another_place():
    ledger, numbers = np.empty(0, ENTRY), []
    for step in range(8):
        (number,), ledger = numbered(entries(np.array([0.3 * step + 0j])), ledger)
        numbers.append(number)
    assert numbers[:5] == [0] * 5 and numbers[-1] == 1


def test_splits_and_merges_name_their_kin():
    ledger = numbered(entries(np.array([0j, 20, 21.5, 40])), np.empty(0, ENTRY)).ledger
    numbers, ledger = numbered(
        entries(np.array([-0.8 + 0j, 0.8, 20.1, 40]), [500, 500, 2000, 20_000]), ledger
    )
    assert numbers.tolist() == [4, 5, 1, 6]  # the last has the place of 3, but twenty times its flux
    assert ledger["parent"][4:].tolist() == [0, 0, 3] and ledger["heir"][2] == 1


def test_rows_that_coincide_keep_their_numbers_in_the_same_fit():
    fit = entries(np.array([1j, 1j, 0]))
    assert numbered(fit, numbered(fit, np.empty(0, ENTRY)).ledger).numbers.tolist() == [0, 1, 2]
