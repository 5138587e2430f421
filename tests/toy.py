"""A small sky made with healpy and astropy alone, so that it shares no code with daskmem."""

import hashlib
import shutil
import time
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import tomli_w
from astropy.io import fits
from astropy.modeling.models import BlackBody
from scipy.special import sph_harm_y

import daskmem

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
T_CMB = 2.7255 * u.K
FIELDS = ("cmb", "synchrotron", "dust")


def rj_to_cmb(ghz):
    flux = (1 * u.K).to(u.MJy / u.sr, u.brightness_temperature(ghz * u.GHz))
    return flux.to_value(u.K, u.thermodynamic_temperature(ghz * u.GHz, T_CMB))


def mixing(ghz):
    """uK_CMB for one unit of each field, at daskmem's default parameters."""
    planck = BlackBody(19.6 * u.K)
    dust = (ghz / 353) ** (1.55 - 2) * float(planck(ghz * u.GHz) / planck(353 * u.GHz))
    return np.array([1, (ghz / 30) ** -3.1 * rj_to_cmb(ghz), dust * rj_to_cmb(ghz)])


def random_alm(rng, lmax, rows=None):
    """Of unit power."""
    shape = (hp.Alm.getsize(lmax),) if rows is None else (rows, hp.Alm.getsize(lmax))
    alm = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)
    alm[..., : lmax + 1] = np.sqrt(2) * alm[..., : lmax + 1].real
    return alm


def latitude(nside):
    return np.abs(hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1])


def direct_sum(inverse_variance, lmax):
    """w_lm, by the sum over pixels."""
    theta, phi = hp.pix2ang(hp.get_nside(inverse_variance), np.arange(inverse_variance.shape[-1]))
    ell, m = hp.Alm.getlm(lmax)
    return inverse_variance @ np.abs(sph_harm_y(ell, m, theta[:, None], phi[:, None])) ** 2


class Toy:
    """Four channels in uK_CMB with uneven noise, and three Gaussian fields."""

    ghz = (30.0, 70.0, 143.0, 353.0)

    def __init__(self, nside=16, lmax=32, seed=0, sigma=3.0, uneven=True, foregrounds=1.0):
        rng = np.random.default_rng(seed)
        self.nside, self.lmax = nside, lmax
        self.names = [f"{ghz:g}" for ghz in self.ghz]
        self.fwhm = np.array([2.0, 1.6, 1.3, 1.1]) * hp.nside2resol(nside, arcmin=True)
        self.beams = np.array([hp.gauss_beam(np.radians(fwhm / 60), lmax) for fwhm in self.fwhm])
        ell = np.arange(lmax + 1)
        self.spectra = np.array(
            [6000 * (ell > 1) / (ell * (ell + 1) + 1e-9), 900 / (ell + 1) ** 2.5, 400 / (ell + 1) ** 2.7]
        )
        self.spectra[1:] *= foregrounds**2
        self.ell = hp.Alm.getlm(lmax)[0]
        self.alm = random_alm(rng, lmax, 3) * np.sqrt(self.spectra)[:, self.ell]
        self.mixing = np.array([mixing(ghz) for ghz in self.ghz])
        self.response = self.beams.T[:, :, None] * self.mixing
        x, _, z = hp.pix2vec(nside, np.arange(12 * nside**2))
        self.variance = np.array([sigma**2 * np.exp(uneven * (np.cos(3 * z + i) + x / 2)) for i in range(4)])
        self.signal = self.mixing @ self.alm * self.beams[:, self.ell]
        self.maps = np.array([hp.alm2map(row, nside) for row in self.signal])
        self.maps += np.sqrt(self.variance) * rng.normal(size=self.maps.shape)

    def truth(self, field, nside=None):
        return hp.alm2map(self.alm[FIELDS.index(field)] * self.beams[-1, self.ell], nside or self.nside)

    def channel(self, i, **changes):
        keys = {
            "map": self.maps[i],
            "variance": self.variance[i],
            "unit": "uK_CMB",
            "fwhm_arcmin": self.fwhm[i],
        }
        return daskmem.Channel(**{"name": self.names[i], "frequency_ghz": self.ghz[i], **keys, **changes})

    def run(self, given=False, **changes):
        components = [
            daskmem.Component(kind=kind, spectrum=spectrum if given else None)
            for kind, spectrum in zip(FIELDS, self.spectra, strict=True)
        ]
        keys = {"lmax": self.lmax, "channels": [self.channel(i) for i in range(4)], "components": components}
        return daskmem.Run(**{**keys, "pixel_window": False, **changes})

    def run_with(self, i, **changes):
        """The run with one channel changed."""
        return self.run(channels=[self.channel(j, **(changes if j == i else {})) for j in range(4)])

    def tables(self, folder):
        """Write the maps, and return the run file's content."""
        folder.mkdir(parents=True, exist_ok=True)
        channels = []
        for i, name in enumerate(self.names):
            write(folder / f"sky{name}.fits", self.maps[i], "uK_CMB")
            write(folder / f"var{name}.fits", self.variance[i], "(uK_CMB)^2")
            files = {"map": f"sky{name}.fits", "variance": f"var{name}.fits"}
            channels.append(
                {"name": name, **files, "frequency_ghz": self.ghz[i], "fwhm_arcmin": float(self.fwhm[i])}
            )
        return {
            "lmax": self.lmax,
            "pixel_window": False,
            "channel": channels,
            "component": [{"kind": k} for k in FIELDS],
        }

    def files(self, folder, **changes):
        return save(folder, {**self.tables(folder), **changes})


def write(path, pixels, unit=None, **options):
    hp.write_map(
        path, pixels, **{"column_units": unit, "coord": "G", "dtype": float, "overwrite": True, **options}
    )
    return path


def save(folder, tables):
    (folder / "run.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    return folder / "run.toml"


def assert_same(result, other, tolerance=1e-11):
    """Maps and spectra agree, relative to their sizes."""
    assert result.fields == other.fields
    for name in result.fields:
        np.testing.assert_allclose(
            result.map(name), other.map(name), rtol=0, atol=tolerance * other.map(name).std()
        )
        (power, _), (expected, sigma) = result.spectrum(name), other.spectrum(name)
        assert np.all(np.abs(power - expected)[2:] < 10 * tolerance * sigma[2:])


def assert_same_under_priors(result, other):
    """Band maps are in single precision, so the maps agree to a small share of their errors."""
    for name in other.fields:
        np.testing.assert_allclose(result.map(name), other.map(name), atol=1e-3 * other.map_error(name))
        np.testing.assert_allclose(result.error_map(name), other.error_map(name), rtol=1e-3)


def contents(folder):
    return {path: hashlib.sha1(path.read_bytes()).hexdigest() for path in folder.rglob("*") if path.is_file()}


def redone(result):
    return [stage for stage in result.seconds if stage not in result._run["reused"]]


def copy_package(folder):
    """A daskmem that a test may change."""
    return shutil.copytree(Path(daskmem.__file__).parent, folder / "daskmem")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def said(run):
    """All that a check has to say of a run, whether it refuses it or not."""
    try:
        return " ".join(daskmem.check(run))
    except daskmem.InputError as error:
        return f"refused: {error}"


def healpix_table(path, columns, nside, **cards):
    hdu = fits.BinTableHDU.from_columns(columns)
    hdu.header.update({"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside, **cards})
    hdu.writeto(path, overwrite=True)
    return path
