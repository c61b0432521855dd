import shutil

import numpy as np
import pytest
from scipy.spatial import KDTree

from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.unwise import fit_tile_epochs
from crowdsource_core.unwise.grid.frame import unit_vectors
from crowdsource_core.validation import simulate_epochs

TILE = "1497p015"


class Sky:
    """Simulated epochs, and their true sources on clean pixels."""

    tile = TILE

    def __init__(self, folder, size, **options):
        truth = simulate_epochs(folder, [TILE], size=size, **options)
        self.coadds, self.truth = folder / "coadds", to_astropy(truth.filter(truth["clean"]))
        self.truth["w1"] = 22.5 - 2.5 * np.log10(self.truth["flux_w1"])

    def fit(self, base=None, **options):
        return to_astropy(fit_tile_epochs(base or self.coadds, TILE, **options))

    def copy(self, folder):
        return shutil.copytree(self.coadds, folder / "coadds")

    def matched(self, table, chosen):
        """Some of the true sources and their rows, for those that have a row within 1.5″."""
        truth = self.truth[chosen]
        places = [unit_vectors(each["ra"].value, each["dec"].value) for each in (table, truth)]
        distance, row = KDTree(places[0]).query(places[1])
        found = np.degrees(distance) * 3600 < 1.5
        return truth[found], table[row[found]]


@pytest.fixture(scope="session")
def sky(tmp_path_factory):
    return Sky(tmp_path_factory.mktemp("epochs"), 448, realistic=True)


@pytest.fixture(scope="session")
def catalog(sky):
    return sky.fit()


@pytest.fixture(scope="session")
def patch(tmp_path_factory):
    """A small sky, with one visit in three."""
    return Sky(tmp_path_factory.mktemp("patch"), 128, every=3)
