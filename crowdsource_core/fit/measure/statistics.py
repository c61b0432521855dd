"""The columns of the published catalog, measured on each source's 19 × 19 stamp."""

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image
from crowdsource_core.catalog.columns import FLUX_RADIUS

from ..kernels.boxes import cut_boxes
from ..kernels.interpolation import LOBES, locate, phase_table, resized
from ..kernels.simd import kernel, load8, positive, total, zeros8
from ..model.galaxies import central_stamps
from ..model.kinds import LARGE_GALAXY
from ..model.scene import Scene
from ..model.sources import Sources

_SIZE = 2 * FLUX_RADIUS + 1
_ROW = 24
# p is the PSF, x and y its derivatives, g the PSF blurred by a small disc, r the residual,
# d the sky-subtracted image, w the weight, and u is 1 where there is weight.
_SUMS = "pu ppu rp dp w pw rw rrpw ppw pxw pyw xxw xyw yyw rpw rxw ryw gpw ggw rgw".split()  # noqa: SIM905
_LINEAR = {"rp": "ppu", "rw": "pw", "rpw": "ppw", "rxw": "pxw", "ryw": "pyw", "rgw": "gpw"}


def measure(scene: Scene, sources: Sources, undrawn: Array | None = None) -> Columns:
    """The statistics and PSF fluxes of some of the scene's sources. A band with no weight gives NaN.

    Sources that the scene does not draw have no flux, and are measured as if they had the `undrawn` one.
    """
    model, extended = scene.model, sources.extended
    fwhm = 1.18 * np.sqrt(model.psf.area / np.pi)
    top, left, phase = locate(sources.x, sources.y, _SIZE)
    own = central_stamps(sources[extended], model.psf, top[extended], left[extended], (_SIZE, _ROW))
    under = cut_boxes(scene.data.weight, top[extended], left[extended], _ROW)[:, :, :_SIZE]
    in_column = np.arange(len(own), dtype=np.int32) * _SIZE, np.zeros(len(own), np.int32), phase[extended]
    sums, of_galaxies = (
        np.empty((len(_SUMS), len(fwhm), count), np.float32) for count in (len(sources), len(own))
    )
    step, large = np.zeros(sums.shape[1:]), np.flatnonzero(sources.kind == LARGE_GALAXY)
    if undrawn is not None:
        step = np.where(extended, 0, undrawn.T)
    for band, psf in enumerate(resized(model.psf.stamps, FLUX_RADIUS + LOBES)):
        blurred = _blurred(psf, fwhm[band] / 16)
        sharp = model.psf.of_band(band).sharp
        tables = (
            phase_table(psf[None], _SIZE, sharp=sharp),
            phase_table(blurred[None], _SIZE, derivatives=False, sharp=sharp),
        )
        images = scene.residual[band], scene.data.image[band] - model.sky[band], scene.data.weight[band]
        sums[:, band] = _stamp_sums(*images, *tables, top, left, phase).T
        if model.given_light is not None and len(large):
            # Such a row is drawn as the point that fits its smooth light, and the rest joins its residual.
            step[band, large] = sums[_SUMS.index("rpw"), band, large] / (
                sums[_SUMS.index("ppw"), band, large] + 1e-37
            )
            rest, linear = (
                (model.given_light - model.lent_light)[band],
                [_SUMS.index(name) for name in _LINEAR],
            )
            of_rest = _stamp_sums(rest, rest, images[2], *tables, top[large], left[large], phase[large]).T
            sums[np.array(linear)[:, None], band, large] += of_rest[linear]
        light, weight = (np.ascontiguousarray(a).reshape(-1, _ROW) for a in (own[:, band], under[:, band]))
        of_galaxies[:, band] = _stamp_sums(light, light, weight, *tables, *in_column).T
    s, flux = dict(zip(_SUMS, sums.astype(float), strict=True)), sources.flux.T.copy()
    with np.errstate(divide="ignore", invalid="ignore"):
        # A galaxy is measured as a point would be: its residual is what the best PSF leaves of its light.
        g = dict(zip(_SUMS, of_galaxies, strict=True))
        flux[:, extended] = (s["rpw"][:, extended] + g["rpw"]) / g["ppw"]
        for of_residual, of_psf in _LINEAR.items():
            s[of_residual][:, extended] += g[of_residual] - flux[:, extended] * g[of_psf]
        for of_residual, of_psf in _LINEAR.items():
            s[of_residual] -= step * s[of_psf]
        flux += step
        columns = _from_sums(s, flux, model.psf.light) | {"flux": flux}
    columns["fwhm"] = np.broadcast_to(fwhm[:, None], sums.shape[1:])
    columns["sky"] = sources.values_in(scene.model.sky)
    return {
        name: np.where(np.isfinite(values), values, np.nan).astype(np.float32).T
        for name, values in columns.items()
    }


def _from_sums(s: dict[str, Array], flux: Array, light: Array) -> Columns:
    ppw, pw, w = s["ppw"], s["pw"], s["w"]
    npw, ngw = s["rpw"] + flux * ppw, s["rgw"] + flux * s["gpw"]
    determinant = ppw * w - pw**2
    isolated = _solve3(
        (ppw, s["pxw"], s["pyw"], s["xxw"], s["xyw"], s["yyw"]), (s["rpw"], s["rxw"], s["ryw"])
    )
    fluxiso = flux + isolated[0]
    spread_variance = s["ggw"] * npw**2 + ppw * ngw**2 - 2 * s["gpw"] * ngw * npw
    return {
        "dflux": ppw**-0.5,
        "dx": 1 / (np.abs(flux) * np.sqrt(s["xxw"])),
        "dy": 1 / (np.abs(flux) * np.sqrt(s["yyw"])),
        "qf": s["pu"] / light[:, None],
        "rchi2": s["rrpw"] / s["pu"],
        "fracflux": (s["rp"] + flux * s["ppu"]) / s["dp"],
        "fluxlbs": flux + (s["rpw"] * w - s["rw"] * pw) / determinant,
        "dfluxlbs": np.sqrt(w / determinant),
        "fluxiso": fluxiso,
        "xiso": isolated[1] / fluxiso,
        "yiso": isolated[2] / fluxiso,
        "spread_model": ngw / npw - s["gpw"] / ppw,
        "dspread_model": np.sqrt(spread_variance.clip(0)) / npw**2,
        "dx_joint": (flux**2 * s["xxw"]).sum(0) ** -0.5,
        "dy_joint": (flux**2 * s["yyw"]).sum(0) ** -0.5,
        "rchi2_joint": s["rrpw"].sum(0) / s["pu"].sum(0),
    }


def _solve3(upper: tuple[Array, ...], target: tuple[Array, ...]) -> list[Array]:
    """Symmetric 3 × 3 systems by their cofactors, which gives NaN for a singular one instead of failing."""
    a, b, c, d, e, f = upper
    ab, ac, bc = c * e - b * f, b * e - c * d, b * c - a * e
    cofactors = (d * f - e * e, ab, ac), (ab, a * f - c * c, bc), (ac, bc, a * d - b * b)
    determinant = a * cofactors[0][0] + b * ab + c * ac
    return [(i * target[0] + j * target[1] + k * target[2]) / determinant for i, j, k in cofactors]


def _blurred(psf: Image, scale: float) -> Image:
    """The PSF convolved with an exponential disc."""
    side = len(psf) + 1
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    spectrum = np.fft.rfft2(psf, (side, side)) * (1 + (2 * np.pi * frequency * scale) ** 2) ** -1.5
    return np.fft.irfft2(spectrum)[:-1, :-1].astype(np.float32)


@kernel
def _stamp_sums(
    residual: Image,
    data: Image,
    weight: Image,
    table: Image,
    blurred: Image,
    top: Array,
    left: Array,
    phase: Array,
) -> Image:
    """The sums named in _SUMS, in that order."""
    out = np.empty((len(top), 20), np.float32)
    within = (np.arange(_ROW) < _SIZE).astype(np.float32)
    plane = _SIZE * _ROW
    for i in range(len(top)):
        pu = ppu = rp = dp = sw = pw = rw = rrpw = ppw = pxw = zeros8()
        pyw = xxw = xyw = yyw = rpw = rxw = ryw = gpw = ggw = rgw = zeros8()
        for row in range(_SIZE):
            for column in range(0, _ROW, 8):
                pixel, at = (top[i] + row) * weight.shape[1] + left[i] + column, row * _ROW + column
                r, w = load8(residual, pixel), load8(weight, pixel) * load8(within, column)
                g, at = load8(blurred, phase[i] * plane + at), phase[i] * 3 * plane + at
                p, x, y = load8(table, at), load8(table, at + plane), load8(table, at + 2 * plane)
                seen, wp, wx, wy, wg = p * positive(w), w * p, w * x, w * y, w * g
                pu, ppu, rp, dp = pu + seen, ppu + seen * p, rp + seen * r, dp + seen * load8(data, pixel)
                sw, pw, rw, rrpw = sw + w, pw + wp, rw + w * r, rrpw + wp * r * r
                ppw, pxw, pyw = ppw + wp * p, pxw + wp * x, pyw + wp * y
                xxw, xyw, yyw = xxw + wx * x, xyw + wx * y, yyw + wy * y
                rpw, rxw, ryw = rpw + wp * r, rxw + wx * r, ryw + wy * r
                gpw, ggw, rgw = gpw + wg * p, ggw + wg * g, rgw + wg * r
        sums = (pu, ppu, rp, dp, sw, pw, rw, rrpw, ppw, pxw, pyw, xxw, xyw, yyw, rpw, rxw, ryw, gpw, ggw, rgw)
        for k in range(len(sums)):
            out[i, k] = total(sums[k])
    return out
