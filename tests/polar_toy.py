"""The toy sky with polarisation, again from healpy alone."""

import healpy as hp
import numpy as np
from toy import FIELDS, Toy, random_alm, write

import daskmem


def q_and_u(alm, nside):
    return hp.alm2map([0 * alm[0], *alm], nside)[1:]


class PolarToy:
    """Maps are (channel, I Q U, pixel), `covariance` (channel, QQ QU UU, pixel), alm (field, E B, mode)."""

    def __init__(self, nside=16, lmax=32, seed=0, sigma=0.1, anisotropy=0.4, b_over_e=0.3):
        self.toy, random = Toy(nside, lmax, seed), np.random.default_rng([seed, 1])
        toy, self.nside, self.lmax, ell = self.toy, nside, lmax, np.arange(lmax + 1)
        e_power = np.array([0.01 + 0 * ell, 20 / (ell + 1) ** 2.5, 1 / (ell + 1) ** 2.5]) * (ell > 1)
        self.spectra = e_power[:, None] * np.array([[b_over_e, 0.5, 0.5]]).T[:, None] ** [[0], [1]]
        self.alm = random_alm(random, lmax, 6).reshape(3, 2, -1) * np.sqrt(self.spectra)[..., toy.ell]
        self.beams = np.array([hp.gauss_beam(np.radians(f / 60), lmax, pol=True)[:, 1] for f in toy.fwhm])
        x, y, _ = hp.pix2vec(nside, np.arange(12 * nside**2))
        shape = np.array([1 + anisotropy * np.cos(2 * x), anisotropy * y, 1 - anisotropy * np.cos(2 * x)])
        self.covariance = toy.variance[:, None] * (sigma / 3) ** 2 * shape
        signal = np.tensordot(toy.mixing, self.alm, 1) * self.beams[:, None, toy.ell]
        self.signal = np.array([q_and_u(alm, nside) for alm in signal])
        self.maps = np.concatenate([toy.maps[:, None], self.signal + self.noise(random)], axis=1)

    def matrices(self):
        """(channel, pixel, 2, 2)."""
        return self.covariance[:, [[0, 1], [1, 2]]].transpose(0, 3, 1, 2)

    def noise(self, random):
        root = np.linalg.cholesky(self.matrices())
        return np.einsum("cpij,cpj->cip", root, random.normal(size=root.shape[:3]))

    def truth(self, field):
        return q_and_u(self.alm[FIELDS.index(field)] * self.beams[-1, self.toy.ell], self.nside)

    def channel(self, i, **changes):
        keys = {"map": self.maps[i], "polarisation": {"variance": self.covariance[i]}}
        return self.toy.channel(i, **keys | changes)

    def run(self, stokes="QU", given=False, **changes):
        components = [
            daskmem.Component(kind=kind, polarisation={"spectrum": spectra} if given else None)
            for kind, spectra in zip(FIELDS, self.spectra, strict=True)
        ]
        keys = {"stokes": stokes, "channels": [self.channel(i) for i in range(4)], "components": components}
        return self.toy.run(**keys | changes)

    def run_with(self, i, stokes="QU", **changes):
        return self.run(stokes, channels=[self.channel(j, **(changes if j == i else {})) for j in range(4)])

    def write_as_planck(self, path, i, sign=1, **cards):
        """`sign` -1 gives the IAU's U."""
        (qq, qu, uu), ii = self.covariance[i], self.toy.variance[i]
        columns = [*self.maps[i] * [[1], [1], [sign]], 1 / ii, ii, 0 * ii, 0 * ii, qq, sign * qu, uu]
        names = [
            *(f"{s}_STOKES" for s in "IQU"),
            "HITS",
            *(f"{s}_COV" for s in ("II", "IQ", "IU", "QQ", "QU", "UU")),
        ]
        units = 3 * ["uK_CMB"] + [""] + 6 * ["(uK_CMB)^2"]
        nested = hp.reorder(columns, r2n=True)
        return write(path, nested, units, column_names=names, nest=True, extra_header=cards.items())


def assert_same_polarisation(result, other, tolerance=1e-11):
    for name in other.fields:
        expected = other.map(name)[-2:]
        np.testing.assert_allclose(result.map(name)[-2:], expected, rtol=0, atol=tolerance * expected.std())
        for pair in ("EE", "BB", "EB"):
            (power, _), (wanted, sigma) = result.spectrum(name, pair), other.spectrum(name, pair)
            assert np.all(np.abs(power - wanted)[2:] < 10 * tolerance * sigma[2:])
