"""A satellite's five channels and three far deeper ones, made with healpy alone. Runs cut them with masks."""

import healpy as hp
import numpy as np
from toy import mixing, random_alm

import daskmem

NSIDE, LMAX = 64, 128
GHZ, FWHM = (30, 70, 100, 217, 353, 40, 150, 280), (110, 100, 90, 80, 80, 80, 70, 70)
SIGMA = np.array([4.0] * 5 + [0.7] * 3)
SATELLITE, DEEP = range(5), range(5, 8)
MODEL = [{"kind": kind} for kind in ("cmb", "synchrotron", "dust")]
METHODS = {
    "local": {},
    "per mode": {"components": MODEL},
    "priors": {"components": MODEL, "solver": {"priors": "local"}},
}
ELL = hp.Alm.getlm(LMAX)[0]
BEAMS = np.array([hp.gauss_beam(np.radians(fwhm / 60), LMAX, pol=True).T[:3] for fwhm in FWHM])


def degrees_inside(centre=(40, -30), radius=60, nside=NSIDE):
    """Of a cap's edge, and negative outside it."""
    cosine = hp.ang2vec(*centre, lonlat=True) @ hp.pix2vec(nside, np.arange(12 * nside**2))
    return radius - np.degrees(np.arccos(cosine))


DISTANCE = degrees_inside()
PATCH, INSIDE, EDGE, OUTSIDE = DISTANCE > 0, DISTANCE > 10, abs(DISTANCE) <= 10, DISTANCE < -10


class JointToy:
    def __init__(self, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        ell = np.arange(LMAX + 1.0)
        self.spectra = np.array([6000 / (ell + 0.5) ** 2, 900 / (ell + 1) ** 2.5, 400 / (ell + 1) ** 2.7]) * (
            ell > 1
        )
        self.alm = (
            random_alm(rng, LMAX, 9).reshape(3, 3, -1)
            * np.sqrt(self.spectra)[:, None, ELL]
            * [[1], [0.2], [0.1]]
        )
        self.signal = np.tensordot([mixing(ghz) for ghz in GHZ], self.alm, 1) * BEAMS[..., ELL]
        self.noise, self.other_noise = SIGMA[:, None, None] * rng.normal(size=(2, 8, 3, 12 * NSIDE**2))
        self.maps = np.array([hp.alm2map(own, NSIDE) for own in self.signal]) + self.noise

    def channel(self, i, **changes):
        variance = np.full(12 * NSIDE**2, SIGMA[i] ** 2)
        keys = {"variance": np.array([variance] * 3)} | ({} if "splits" in changes else {"map": self.maps[i]})
        known = {"name": str(GHZ[i]), "frequency_ghz": GHZ[i], "fwhm_arcmin": FWHM[i], "unit": "uK_CMB"}
        return daskmem.Channel(**known | keys | changes)

    def run(self, deep=PATCH, changes=lambda i: {}, **keys):
        """The deep channels have that mask, and are left out if it is None."""
        channels = [self.channel(i, **changes(i)) for i in SATELLITE]
        channels += [self.channel(i, **{"mask": deep} | changes(i)) for i in DEEP if deep is not None]
        usual = {"coverage": "each", "pixel_window": False, "lmax": LMAX}
        keys["output"] = {"fwhm_arcmin": 80} | keys.get("output", {})
        return daskmem.Run(channels=channels, **usual | keys)

    def error(self, result, field="cmb"):
        """(stokes, pixel)."""
        found, truth = np.atleast_2d(result.map(field)), self.alm[[own["kind"] for own in MODEL].index(field)]
        return found - hp.alm2map(truth * BEAMS[3][:, ELL], NSIDE)[: len(found)]


def rms(values):
    return np.sqrt(np.mean(values**2, axis=-1))


def by_zone(maps, among=True):
    """The rms (stokes, 3) inside the patch, at its edge and outside it."""
    return np.transpose([rms(np.atleast_2d(maps)[:, zone & among]) for zone in (INSIDE, EDGE, OUTSIDE)])


def holes(seed, count=40, degrees=2.5):
    seen = np.ones(12 * NSIDE**2, bool)
    for pixel in np.random.default_rng(seed).integers(len(seen), size=count):
        seen[hp.query_disc(NSIDE, hp.pix2vec(NSIDE, pixel), np.radians(degrees))] = False
    return seen
