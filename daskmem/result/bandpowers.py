"""Reading bandpowers and the posterior of r from a finished run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskmem.base.errors import InputError
from daskmem.result.parts import Part


@dataclass(frozen=True)
class Bandpowers:
    """Binned power spectra, with no beam and no noise.

    Attributes
    ----------
    edges : numpy.ndarray
        (band, 2). Each band has the multipoles from its first edge up to, but not including, its second.
    values : numpy.ndarray
        (band). C_l, in the product of the two maps' units.
    covariance : numpy.ndarray
        (band, band).
    windows : numpy.ndarray
        (band, l), from l = 0 to the run's lmax. A theory C_l predicts `windows @ theory`.
    """

    edges: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    windows: np.ndarray

    @property
    def ell(self) -> np.ndarray:
        """The middle of each band."""
        return (self.edges.sum(axis=1) - 1) / 2

    @property
    def sigma(self) -> np.ndarray:
        """Each band's standard error."""
        return np.sqrt(np.diag(self.covariance))


def _summary(run: Part, product: str, table: str) -> dict[str, Any]:
    run.require(product)
    if not run.has(product):
        raise InputError(f"this result has none; add a [{table}] table to the run, and run it again")
    if (record := run.store.record(product)) is None:
        raise InputError(
            f"{product} in {run.store.out.address} is missing or damaged; run the separation again"
        )
    return record.summary


def _pairs_of(edges: list[int]) -> np.ndarray:
    return np.column_stack([edges[:-1], edges[1:]])


def _lacking(spectra: list[list[str]], first: str, second: str, pair: str) -> str:
    which = " and ".join(dict.fromkeys([first, second]))
    if pairs := dict.fromkeys(own[2] for own in spectra if {*own[:2]} == {first, second}):
        return f"this result has no {pair} bandpowers of {which}, only {', '.join(pairs)}"
    return (
        f"this result has no bandpowers of {which}. It has those of each field with itself, and with "
        f"channels = true those of any two channels: {', '.join(dict.fromkeys(own[0] for own in spectra))}"
    )


def read_bandpowers(run: Part, wanted: list[tuple[str, str, str]]) -> Bandpowers:
    """Each that is `wanted` is two names and their parts."""
    summary, rows = _summary(run, "bandpowers", "spectra"), []
    for first, second, pair in wanted:
        either = [first, second, pair], [second, first, pair[::-1]]
        if not (found := [row for row, own in enumerate(summary["spectra"]) if own in either]):
            raise InputError(_lacking(summary["spectra"], first, second, pair))
        rows += found
    if not rows:
        raise InputError('name at least one pair, such as "TT"')
    kept = run.read("bandpowers", "measured")[rows]
    windows, covariance = (
        np.array([run.read("bandpowers", n, row) for row in rows]) for n in ("windows", "covariance")
    )
    edges = np.broadcast_to(_pairs_of(summary["edges"]), (*kept.shape, 2))[kept]
    return Bandpowers(
        edges, run.read("bandpowers", "C_l")[rows][kept], covariance[:, :, rows][kept][:, kept], windows[kept]
    )


def read_posterior(run: Part) -> tuple[np.ndarray, np.ndarray]:
    _summary(run, "tensors/posterior", "tensors")
    return run.read("tensors/posterior", "r"), run.read("tensors/posterior", "density")


def read_marginalised(run: Part) -> Bandpowers:
    edges = _pairs_of(_summary(run, "tensors/bands", "tensors")["edges"])
    values, covariance = (run.read("tensors/posterior", name) for name in ("BB", "covariance"))
    return Bandpowers(edges, values, covariance, run.read("tensors/bands", "windows"))
