"""The report's motion diagram and light curves, for a run over epochs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import COLOUR_NAME, bands_with_epochs
from crowdsource_core.catalog.tables import is_clean, to_astropy
from flows.products.histories import plot_light_curve
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_tile

_MOVING = 5  # sigma
_MOST_MOVERS = 30_000
_CURVES = 3  # of variables, and as many of transients
_LISTED = 10  # of each kind
_KINDS = {
    "mover": ("The fastest movers", "mas a year"),
    "variable": ("The strongest variables", "χ² a degree of freedom"),
    "transient": ("The strongest transients", "χ² a degree of freedom"),
}
_MOTION = "pmra", "pmdec", "dpmra", "dpmdec"
_NAMING = "unwise_objid", "ra", "dec"


class Example(NamedTuple):
    kind: str
    strength: float
    tile: str
    row: int
    name: str
    ra: float
    dec: float


@dataclass(frozen=True)
class Changes:
    """Of the primary sources of some tiles."""

    movers: NDArray
    """The pmra, pmdec and W1 − W2 of the fastest clean ones."""
    examples: list[Example]
    counts: NDArray
    """Of the movers, the variables and the transients."""

    def __add__(self, other: "Changes") -> "Changes":
        movers = np.concatenate([self.movers, other.movers])
        return Changes(movers, _strongest(self.examples + other.examples), self.counts + other.counts)

    def lists(self) -> list[tuple[str, str, list[Example]]]:
        """The title, the measure and the rows of each kind's list."""
        return [(*words, _of_kind(self.examples, kind)) for kind, words in _KINDS.items()]

    def drawn(self) -> list[Example]:
        return [one for kind in ("variable", "transient") for one in _of_kind(self.examples, kind)[:_CURVES]]


def changes_of(folder: RunFolder, tile: str, bands: Sequence[str], tiles: int) -> Changes:
    """A tile's movers, variables and transients. Each of the run's `tiles` gets its share of the points."""
    bands = bands_with_epochs(bands)
    by_band = "flux", "dflux_total", "qf", "fracflux", "flags_info", "flags_unwise", "rchi2_curve"
    names = [
        *_NAMING,
        "primary",
        "variable",
        "transient",
        *_MOTION,
        *(f"{n}_{band}" for n in by_band for band in bands),
    ]
    table = read_tile(folder, tile, names)
    pmra, pmdec, dpmra, dpmdec, primary, variable, transient = (
        table[name].to_numpy() for name in (*_MOTION, "primary", "variable", "transient")
    )
    clean = np.any([is_clean(table, band, min_snr=3) for band in bands], axis=0)
    moves = primary & (np.hypot(pmra / dpmra, pmdec / dpmdec) > _MOVING)
    rows = np.flatnonzero(moves & clean)
    rows = rows[np.argsort(-(speed := np.hypot(pmra, pmdec))[rows])[: _MOST_MOVERS // tiles + 1]]
    first, last = (table[f"flux_{band}"].to_numpy()[rows].clip(1) for band in (min(bands), max(bands)))
    strength = np.nan_to_num([table[f"rchi2_curve_{band}"].to_numpy() for band in bands]).max(0)
    examples = [
        Example(kind, measure[row], tile, row, *(table[name][row].as_py() for name in _NAMING))
        for kind, chosen, measure in (
            ("mover", moves & clean, speed),
            ("variable", variable & ~transient & clean, strength),
            ("transient", transient & clean, strength),
        )
        for row in np.flatnonzero(chosen)[np.argsort(-measure[chosen])[:_LISTED]].tolist()
    ]
    return Changes(
        np.column_stack([pmra[rows], pmdec[rows], 2.5 * np.log10(last / first)]),
        examples,
        np.array([moves.sum(), (primary & variable).sum(), (primary & transient).sum()]),
    )


def motion_diagram(changes: Changes) -> Figure:
    figure = Figure((4.4, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="pmra (mas a year)", ylabel="pmdec (mas a year)")
    pmra, pmdec, colour = changes.movers[np.argsort(changes.movers[:, 2])].T
    size = np.clip(8000 / len(colour), 1, 14)
    points = axes.scatter(pmra, pmdec, size, colour, cmap="plasma", vmin=0, vmax=3.5, linewidths=0)
    reach = 1.5 * np.abs(changes.movers[:, :2]).max(initial=100)
    for scale in (axes.set_xscale, axes.set_yscale):
        scale("symlog", linthresh=100)
    axes.set(xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal")
    figure.colorbar(points, label=f"{COLOUR_NAME} (Vega)")
    return figure


def light_curves(folder: RunFolder, changes: Changes, bands: Sequence[str]) -> Figure:
    rows = -(-len(changes.drawn()) // _CURVES)
    figure = Figure((11, 2.6 * rows), layout="constrained")
    for place, example in enumerate(changes.drawn(), 1):
        source = to_astropy(read_tile(folder, example.tile).slice(example.row, 1))[0]
        axes = figure.add_subplot(rows, _CURVES, place)
        plot_light_curve(axes, source, bands)
        axes.set_title(
            f"{source['unwise_objid']}{', a transient' * (example.kind == 'transient')}", fontsize=9
        )
    return figure


def _strongest(examples: list[Example]) -> list[Example]:
    return [one for kind in _KINDS for one in _of_kind(examples, kind)]


def _of_kind(examples: list[Example], kind: str) -> list[Example]:
    return sorted((each for each in examples if each.kind == kind), key=lambda each: -each.strength)[:_LISTED]
