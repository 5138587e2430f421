"""bandpowers.fits, and the tables of the posterior of r."""

from typing import IO

import numpy as np

from daskmem.engine import Product, Sealed
from daskmem.engine.recipes import as_file
from daskmem.io.sacc_file import Spectrum, Tracer, write_sacc
from daskmem.stages.bandpowers.measuring import bandpowers
from daskmem.stages.outputs.tables import NOT_FOR_R
from daskmem.stages.stage import Fitting
from daskmem.stages.tensors.posterior import tensor_posterior

BANDPOWER_NEEDS = bandpowers, tensor_posterior


def bandpower_files(run: Fitting) -> list[Product]:
    if not run.has(bandpowers):
        return []
    tracers: dict[str, Tracer] = {}
    for job in run.jobs:  # polarisation comes last, and gives its spin
        tracers |= {field.name: Tracer(field.name, field.unit, job.spin) for field in job.fields}
        for c in job.channels if job.spectra and job.spectra.of_channels else ():
            tracers[c.name] = Tracer(c.name, str(c.unit), job.spin, c.band.ghz, c.band.weights)
    last, remarks = run.spins[-1], {"note": NOT_FOR_R} if run.jobs[-1].spin else {}
    name, table = "bandpowers.fits", "r_posterior.txt"
    files = [run.product(name, as_file, name, _write_sacc, bandpowers(run), list(tracers.values()), remarks)]
    if last.has(tensor_posterior):
        files.append(run.product(table, as_file, table, _write_posterior, tensor_posterior(last)))
    return files


def _write_sacc(file: IO[bytes], stored: Sealed, tracers: list[Tracer], remarks: dict[str, str]) -> None:
    kept, values, edges = stored["measured"][:], stored["C_l"][:], np.array(stored.summary["edges"])
    centres = (edges[1:] + edges[:-1] - 1) / 2
    spectra = (
        Spectrum(first, second, pair, centres[kept[i]], values[i, kept[i]], stored["windows"][i][kept[i]])
        for i, (first, second, pair) in enumerate(stored.summary["spectra"])
        if kept[i].any()
    )
    covariance = np.concatenate([stored["covariance"][i][kept[i]][:, kept] for i in range(len(kept))])
    write_sacc(file, tracers, spectra, covariance, stored["windows"].shape[-1] - 1, remarks)


def _write_posterior(file: IO[bytes], stored: Sealed) -> None:
    lines = [
        "# Posterior density of r, with the foregrounds integrated out and r free to be negative",
        "# r density",
    ]
    lines += [
        f"{r:.8e} {density:.8e}" for r, density in zip(stored["r"][:], stored["density"][:], strict=True)
    ]
    file.write("\n".join([*lines, ""]).encode())
