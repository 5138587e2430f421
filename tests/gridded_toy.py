"""One band-limited sky, noise included, which pixell and healpy put on any grid and in any frame."""

import healpy as hp
import numpy as np
import zarr
from pixell import curvedsky, enmap
from toy import mixing, random_alm, write

import daskmem

GHZ, FWHM, DEPTH = (30.0, 70.0, 100.0, 143.0, 353.0), (200, 170, 150, 140, 130), 60
NSIDE, LMAX = 32, 64


def whole_sky(variant="fejer1", degrees=1.5):
    return enmap.fullsky_geometry(res=np.radians(degrees), variant=variant)


def turned(alm, frames):
    return np.array([hp.Rotator(coord=frames).rotate_alm(own) for own in alm])


class GriddedToy:
    """Its alm (channel, T E B, mode) are Galactic."""

    def __init__(self, folder):
        rng, ell = np.random.default_rng(0), hp.Alm.getlm(LMAX)[0]
        spectra = np.array([6000 / (ell + 1.0) ** 2, 9000 / (ell + 1.0) ** 2.5, 4000 / (ell + 1.0) ** 2.7])
        fields = random_alm(rng, LMAX, 9).reshape(3, 3, -1) * np.sqrt(spectra)[:, None] * [[1], [0.2], [0.1]]
        beams = np.array([hp.gauss_beam(np.radians(own / 60), LMAX, pol=True).T[:3] for own in FWHM])
        noise = random_alm(rng, LMAX, 15).reshape(5, 3, -1) * np.radians(DEPTH / 60)
        self.signal = np.tensordot([mixing(ghz) for ghz in GHZ], fields, 1) * beams[..., ell] * (ell > 1)
        self.alm, self.folder = self.signal + noise * (ell > 1), folder

    def alm_in(self, index, frame):
        return self.alm[index] if frame == "G" else turned(self.alm[index], ["G", frame])

    def healpix(self, index, frame="G", **options):
        path = self.folder / f"healpix{index}{frame}.fits"
        return write(path, hp.alm2map(self.alm_in(index, frame), NSIDE), "uK_CMB", coord=frame, **options)

    def enmap(self, index, geometry, frame="C"):
        return curvedsky.alm2map(self.alm_in(index, frame), enmap.zeros((3, *geometry[0]), geometry[1]))

    def saved(self, values, name, **cards):
        enmap.write_map(str(path := self.folder / f"{name}.fits"), values, extra=cards)
        return path

    def channel(self, index, **keys):
        if not keys.keys() & {"variance", "inverse_variance", "sigma0"}:
            keys = {"depth": f"{DEPTH} uK_CMB arcmin", "depth_p": f"{DEPTH} uK_CMB arcmin"} | keys
        keys = {key: value for key, value in keys.items() if value is not None}
        known = {"name": f"{GHZ[index]:g}", "frequency_ghz": GHZ[index], "fwhm_arcmin": FWHM[index]}
        return daskmem.Channel(**known, unit="uK_CMB", **keys)

    def run(self, changed, frame="G", **keys):
        """With other keys, or another map, for some channels by their numbers. The rest are HEALPix."""
        channels = [
            self.channel(
                i,
                **own if isinstance(own := changed.get(i) or self.healpix(i, frame), dict) else {"map": own},
            )
            for i in range(len(GHZ))
        ]
        usual = {"stokes": "IQU", "pixel_window": False, "convention": "COSMO", "frame": frame}
        return daskmem.Run(lmax=LMAX, channels=channels, **usual | keys)


def difference(result, other, where=slice(None)):
    """The rms difference of two CMB maps in each Stokes parameter, over the noise of the second."""
    ours, theirs, noise = (
        np.atleast_2d(own)[:, where]
        for own in (result.map("cmb"), other.map("cmb"), other.error_map("cmb", noise_only=True))
    )
    return np.sqrt(np.mean((ours - theirs) ** 2, axis=1) / np.mean(noise**2, axis=1))


def stored_map(result, channel):
    """I, Q and U as the run holds them, on its own grid."""
    store = zarr.open_group(f"{result.folder}/run.zarr", mode="r")
    return np.vstack([store[f"{prefix}maps/{channel}/T"][:] for prefix in ("", "polarisation/")])
