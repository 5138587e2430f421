"""A survey so deep that a blind method cancels the CMB with any wrong channel. From healpy alone."""

import healpy as hp
import numpy as np
from toy import mixing, random_alm

import daskmem

GHZ = (28, 41, 68, 95, 150, 220, 340)


class DeepToy:
    """`maps` (channel, I Q U, pixel) are in uK_CMB. `alm` (T E B, mode) are the CMB's."""

    nside, lmax, fwhm, depth = 32, 64, 130.0, 4.0

    def __init__(self, seed=0, foregrounds=1.0):
        self.random, ell = np.random.default_rng(seed), np.arange(self.lmax + 1.0)
        cmb = np.array([7e3 / (ell + 1) ** 2, 5e-4 + 0 * ell, 2e-6 + 0 * ell])
        galaxy = np.array([[6e3, 50, 25], [1e3, 15, 8]])[:, :, None] * (ell + 1) ** -2.6 * foregrounds**2
        self.ell = hp.Alm.getlm(self.lmax)[0]
        spectra = np.concatenate([cmb[None], galaxy]) * (ell > 1)
        alm = random_alm(self.random, self.lmax, 9).reshape(3, 3, -1) * np.sqrt(spectra)[..., self.ell]
        self.beam = hp.gauss_beam(np.radians(self.fwhm / 60), self.lmax, pol=True).T[:3]
        fields = np.array([hp.alm2map(own * self.beam[:, self.ell], self.nside) for own in alm])
        self.alm, self.cmb, self.sigma = (
            alm[0],
            fields[0],
            self.depth / hp.nside2resol(self.nside, arcmin=True),
        )
        self.skies = np.tensordot([mixing(ghz) for ghz in GHZ], fields, 1)
        self.maps = self.skies + self.noise()

    def noise(self):
        return self.sigma * self.random.normal(size=self.skies.shape)

    def run(self, stokes="QU", maps=None, each=lambda i: {}, **keys):
        """`each` gives a channel's further keys by its number. Those that are None are left out."""
        level = {"depth_p" if stokes == "QU" else "depth": f"{self.depth} uK_CMB arcmin"}
        level |= {"depth_p": f"{self.depth} uK_CMB arcmin"} if stokes == "IQU" else {}
        channels = [
            {"name": str(ghz), "frequency_ghz": ghz, "map": own, "unit": "uK_CMB", "fwhm_arcmin": self.fwhm}
            | level
            | each(i)
            for i, (ghz, own) in enumerate(zip(GHZ, self.maps if maps is None else maps, strict=True))
        ]
        channels = [{key: value for key, value in own.items() if value is not None} for own in channels]
        return daskmem.Run(lmax=self.lmax, stokes=stokes, pixel_window=False, channels=channels, **keys)

    def with_maps(self, changes):
        """The maps, with a function applied to those of some channels, which are given by their numbers."""
        return [changes[i](own) if i in changes else own for i, own in enumerate(self.maps)]

    def response(self, result, part):
        """How much of the true CMB is in the result's, from l = 10 on."""
        true, high = self.alm["TEB".index(part)], self.ell >= 10
        return np.vdot(true[high], result.alm("cmb", part)[high]).real / np.vdot(true[high], true[high]).real

    def error(self, result):
        """The rms error of the result's map, over the CMB's rms."""
        true = {"I": self.cmb[0], "QU": self.cmb[1:]}[result.stokes]
        return np.std(result.map("cmb") - true) / np.std(true)


def turned(maps, degrees):
    polarisation = (maps[1] + 1j * maps[2]) * np.exp(2j * np.radians(degrees))
    return np.array([maps[0], polarisation.real, polarisation.imag])


def in_frame(maps, frames):
    return hp.Rotator(coord=frames).rotate_map_alms(maps, use_pixel_weights=False, lmax=95)


def outcome(run):
    """The result, or None if the run is refused; and all that was said."""
    try:
        return (result := daskmem.separate(run, workers=1)), "\n".join(result.notices)
    except daskmem.InputError as error:
        return None, str(error)
