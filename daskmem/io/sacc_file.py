"""Writing bandpowers in the SACC format, which cosmological likelihoods read."""

import string
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import quote

import numpy as np

_PLAIN = " " + string.punctuation.replace("%", "").replace("'", "")


class Tracer(NamedTuple):
    """A field, or with a bandpass a channel."""

    name: str
    unit: str
    spin: int
    ghz: np.ndarray | None = None
    bandpass: np.ndarray | None = None  # the weights on intensity at those frequencies


class Spectrum(NamedTuple):
    first: str
    second: str
    pair: str
    ell: np.ndarray  # (band)
    values: np.ndarray
    windows: np.ndarray  # (band, l)


def write_sacc(
    file: IO[bytes],
    tracers: Sequence[Tracer],
    spectra: Iterable[Spectrum],
    covariance: np.ndarray,
    lmax: int,
    remarks: dict[str, str],
) -> None:
    """Every beam is 1, as the spectra have none. FITS holds only ASCII, so names are percent-encoded."""
    import sacc

    content, ell = sacc.Sacc(), np.arange(lmax + 1)
    for own in tracers:
        keys = {"spin": own.spin, "ell": ell, "beam": np.ones(lmax + 1), "map_unit": own.unit}
        keys["quantity"] = "cmb_polarization" if own.spin else "cmb_temperature"
        keys |= {} if own.ghz is None else {"nu": own.ghz, "bandpass": own.bandpass}
        content.add_tracer("Map" if own.ghz is None else "NuMap", quote(own.name, _PLAIN), **keys)
    for first, second, pair, centres, values, windows in spectra:
        names, kind = (
            (quote(name, _PLAIN) for name in (first, second)),
            "cl_" + pair.lower().replace("t", "0"),
        )
        content.add_ell_cl(kind, *names, centres, values, window=sacc.BandpowerWindow(ell, windows.T))
    content.add_covariance(covariance)
    content.metadata.update(remarks)
    with tempfile.TemporaryDirectory() as folder:  # it writes only to a path
        content.save_fits(str(path := Path(folder) / "bandpowers.fits"))
        with path.open("rb") as written:
            while block := written.read(2**22):
                file.write(block)
