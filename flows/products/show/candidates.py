"""One page with the evidence for each of a table's candidates."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from crowdsource_core.catalog.bands import bands_with_epochs
from crowdsource_core.errors import InputError
from crowdsource_core.io.outputs import PAGE, written_output
from crowdsource_core.io.positions import ID_NAMES, RA_NAMES, open_table, positions_in
from crowdsource_core.unwise.coadds.files import GivenBase
from flows.products.pages import embedded, embedded_figure, rendered
from flows.products.show.catalogs import Catalog, Place, open_catalog
from flows.products.show.epochs import blink_of
from flows.products.show.evidence import check_side, gather_evidence
from flows.products.show.picture import picture_of
from flows.products.show.place import File
from flows.products.show.words import in_words

_MOST = 200  # a browser still opens their 50 MB


@dataclass
class Card:
    name: str
    text: str = ""
    picture: str = ""
    blink: str = ""


def show_candidates(
    run: File, candidates: File | Any, out: File, arcmin: float = 2.5, *, coadds: GivenBase | None = None
) -> Path:
    """Write a page with what `show_place` gives for each candidate, and return its path.

    Args:
        run, arcmin, coadds: As for `show_place`.
        candidates: A table in a file or in memory, with `ra` and `dec` or else with `unwise_objid`.
        out: A .html file. It needs no other file.

    Example:
        >>> show_candidates("run", {"ra": [150.5], "dec": [2.27]}, "candidates.html").name
        'candidates.html'
    """
    check_side(arcmin)
    PAGE.check(Path(out))
    catalog, by_tile = open_catalog(run, coadds), defaultdict(list)
    cards = _cards(catalog, candidates)
    for card, locate in cards:
        try:
            place = locate()
            by_tile[place.tile].append((card, place))
        except InputError as error:
            card.text = str(error)
    if not by_tile:
        raise InputError(cards[0][0].text)
    for found in by_tile.values():
        gathered = gather_evidence(catalog, [place for _, place in found], arcmin)
        for (card, _), evidence in zip(found, gathered, strict=True):
            card.text, card.picture = in_words(evidence), embedded_figure(picture_of(evidence), dpi=90)
            if evidence.stamps:
                card.blink = embedded(blink_of(evidence.stamps, bands_with_epochs(evidence.bands)), "gif")
    page = rendered(
        "show/candidates.html", name=catalog.path.resolve().name, cards=[card for card, _ in cards]
    )
    with written_output(Path(out), PAGE) as file:
        file.write_bytes(page)
    return Path(out)


def _cards(catalog: Catalog, candidates: File | Any) -> list[tuple[Card, Callable[[], Place]]]:
    """Each candidate's card, and how to find it. Places come first, since another fit has other ids."""
    try:
        table = open_table(candidates, "the candidates", *RA_NAMES)
    except InputError:
        table = open_table(candidates, "the candidates", "unwise_objid", *ID_NAMES)
    finders: list[Callable[[], Place]]
    if table.first_of(RA_NAMES) or not (column := table.first_of(["unwise_objid", *ID_NAMES])):
        ra, dec, ids, *_ = positions_in(table)
        places = list(zip(ra.tolist(), dec.tolist(), strict=True))
        names = ids or ["RA {:.5f}, Dec {:+.5f}".format(*each) for each in places]
        finders = [partial(catalog.at, *each) for each in places]
    else:
        names = table.texts(column)
        finders = [partial(catalog.named, name.lower()) for name in names]
    if not 0 < len(names) <= _MOST:
        raise InputError(f"{table.name}: has {len(names):,} rows, and a page takes from 1 to {_MOST}")
    return list(zip(map(Card, names), finders, strict=True))
