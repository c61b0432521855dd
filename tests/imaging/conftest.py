"""Fields of stars drawn from a formula, and the files that hold them."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pytest
from astropy.io import fits

from crowdsource_core.catalog.tables import to_astropy
from crowdsource_core.imaging import fit_files

SKY = 100.0


def round_star(fwhm=2.6):
    def profile(dx, dy):
        parts = (0.9, fwhm / 2.4), (0.1, fwhm)
        return sum(share * np.exp(-(dx**2 + dy**2) / (2 * s**2)) / (2 * np.pi * s**2) for share, s in parts)

    return profile


def lopsided_star(dx, dy):
    """Longer in x than in y, with a lobe to one side."""

    def blob(x, y, sx, sy):
        return np.exp(-((dx - x) ** 2) / (2 * sx**2) - (dy - y) ** 2 / (2 * sy**2)) / (2 * np.pi * sx * sy)

    return 0.85 * blob(0, 0, 1.5, 1.0) + 0.15 * blob(2.5, 1, 1.3, 1.3)


@dataclass
class Field:
    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    image: np.ndarray
    profile: object

    def psf(self, side=31, oversampling=1):
        """Each of its pixels holds a share of the light; summed to the image's, they give the profile."""
        if oversampling == 1:
            offsets = np.arange(side) - (side - 1) / 2
            return self.profile(offsets, offsets[:, None])
        offsets = (np.arange(side) - (side - 1) / 2) / oversampling
        sampled, frequency = self.profile(offsets, offsets[:, None]), np.fft.fftfreq(side)
        pixel = np.where(abs(frequency * oversampling) < 0.7, np.sinc(frequency * oversampling), 1)
        return np.fft.ifft2(np.fft.fft2(sampled) / np.outer(pixel, pixel)).real

    def plus(self, x, y, flux):
        """With another source, which is not among those that must be found."""
        rows, columns = np.indices(self.image.shape)
        return replace(self, image=self.image + flux * self.profile(columns - x, rows - y))

    def match(self, table):
        """The nearest row to each star, and its distance."""
        distance = np.hypot(self.x[:, None] - table["x"].value, self.y[:, None] - table["y"].value)
        return table[distance.argmin(1)], distance.min(1)

    def strangers(self, table, reach=1.5):
        distance = np.hypot(self.x[:, None] - table["x"].value, self.y[:, None] - table["y"].value)
        return table[distance.min(0, initial=np.inf) > reach]

    def assert_measured(self, table, band="b1", among=slice(None), scale=1, reach=0.35, tolerance=0.03):
        rows, distance = self.match(table)
        flux, error = (rows[f"{name}_{band}"].value / scale for name in ("flux", "dflux_total"))
        assert distance[among].max() < reach
        assert (abs(flux - self.flux) < 4.5 * error + tolerance * self.flux)[among].all()
        assert np.median((flux / self.flux)[among]) == pytest.approx(1, abs=tolerance)


@pytest.fixture(scope="session")
def field():
    def field(shape=(100, 140), spacing=20, fwhm=2.6, lopsided=False, seed=0, gain=None, fluxes=(150, 6000)):
        rng, profile = np.random.default_rng(seed), lopsided_star if lopsided else round_star(fwhm)
        y, x = np.mgrid[spacing // 2 : shape[0] : spacing, spacing // 2 : shape[1] : spacing].reshape(2, -1)
        x, y = (along + rng.uniform(-spacing / 10, spacing / 10, along.size) for along in (x, y))
        flux = np.exp(rng.uniform(*np.log(fluxes), x.size)) * fwhm / 2.6
        rows, columns = np.indices(shape)
        light = sum(f * profile(columns - a, rows - b) for a, b, f in zip(x, y, flux, strict=True))
        image = SKY + light + np.sqrt(1 + light / (gain or np.inf)) * rng.normal(size=shape)
        return Field(x, y, flux, image, profile)

    return field


@pytest.fixture
def save(tmp_path):
    numbers = count()

    def save(pixels, **header):
        path = tmp_path / f"image é {next(numbers)}.fits"
        fits.writeto(path, np.asarray(pixels), fits.Header(header))
        return path

    return save


@pytest.fixture
def fit(save):
    """Fits arrays or files, and gives the catalog after checking what must hold of any."""

    def as_file(value):
        if isinstance(value, list):
            return list(map(as_file, value))
        return save(value) if isinstance(value, np.ndarray) else value

    def fit(*images, **options):
        files = {name: as_file(value) for name, value in options.items()}
        fit.result = result = fit_files(as_file(list(images)), **files)
        table = to_astropy(result.table)
        assert np.isfinite([result.model, result.sky]).all()
        assert np.isfinite([table["x"], table["y"]]).all()
        for band in result.bands:
            unmeasured = ~np.isfinite(table[f"flux_{band}"].value + table[f"dflux_total_{band}"].value)
            assert (unmeasured == (table[f"flags_info_{band}"] & 512 != 0)).all()
        return table

    return fit
