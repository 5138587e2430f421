"""Plots by multipole, in bands."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daskmem.report.figures import BLUE, GREY, ORANGE, blank_plot, legend, log_x, png, unit_label

_BANDS = 45
_STYLES = {"truth": (GREY, "-"), "error of the map": (ORANGE, "--"), "lensing": ("#2a8a4a", "-")}
_OTHER_STYLES = (("#9b3fb5", "-."), ("#9b3fb5", ":"))


def band_edges(lmax: int, logarithmic: bool) -> np.ndarray:
    edges = np.geomspace(2, lmax + 1, _BANDS // 2) if logarithmic else np.linspace(2, lmax + 1, _BANDS)
    return np.unique(edges.round().astype(int))


def band_mean(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.add.reduceat(values, edges[:-1]) / np.diff(edges)


def _in_bands(
    power: np.ndarray, sigma: np.ndarray, curves: dict[str, np.ndarray], unit: str, linear: bool
) -> tuple[Figure, Axes, np.ndarray]:
    """With the `curves` drawn. Also the bands' centres, D_l and errors (3, band)."""
    ell, others = np.arange(len(power)), iter(_OTHER_STYLES)
    edges, to_d = band_edges(len(power) - 1, not linear), ell * (ell + 1) / (2 * np.pi)
    centres, value = band_mean(ell, edges), band_mean(to_d * power, edges)
    bar = np.sqrt(band_mean((np.maximum(to_d, 1e-30) * sigma) ** 2, edges) / np.diff(edges))
    figure, axes = blank_plot(
        "multipole \u2113", f"\u2113(\u2113+1) C\u2113 / 2\u03c0   [{unit_label(unit)}]\u00b2"
    )
    for label, curve in curves.items():
        colour, style = _STYLES.get(label) or next(others)
        axes.plot(centres, band_mean(to_d * curve, edges), color=colour, ls=style, lw=1, label=label)
    return figure, axes, np.array([centres, value, bar])


def _estimates(axes: Axes, bands: np.ndarray) -> None:
    axes.errorbar(
        bands[0], bands[1], bands[2], fmt="o", ms=3, lw=1, color=BLUE, label="estimate \u00b1 1\u03c3"
    )


def positive(
    power: np.ndarray, sigma: np.ndarray, curves: dict[str, np.ndarray], unit: str, linear: bool
) -> bytes:
    """D_l, or its upper limit, beside other C_l by their labels."""
    figure, axes, bands = _in_bands(power, sigma, curves, unit, linear)
    centres, value, bar = bands
    found = np.isfinite(bar) & (value > 2 * bar)
    _estimates(axes, bands[:, found])
    if (limit := np.isfinite(bar) & ~found).any():
        upper = np.maximum(value, 0) + 2 * bar
        axes.plot(
            centres[limit], upper[limit], "v", ms=4, mfc="none", color=BLUE, label="2\u03c3 upper limit"
        )
    if not linear:
        log_x(axes)
        axes.set_yscale("log")
    elif found.any():
        axes.set_ylim(0, 1.15 * (value + bar)[found].max())
    legend(axes)
    return png(figure)


def signed(power: np.ndarray, sigma: np.ndarray, curves: dict[str, np.ndarray], unit: str) -> bytes:
    """A spectrum between two parts. The scale leaves out the noisiest bands."""
    figure, axes, bands = _in_bands(power, sigma, curves, unit, linear=True)
    axes.axhline(0, color=GREY, lw=0.5)
    _estimates(axes, bands := bands[:, np.isfinite(bands[2])])
    if bands.size:
        _, value, bar = bands[:, bands[2] <= 5 * np.median(bands[2])]
        axes.set_ylim(np.array([-1.15, 1.15]) * np.max(np.abs(value) + bar))
    legend(axes)
    return png(figure)


def chi2(found: np.ndarray, expected: np.ndarray) -> bytes:
    figure, axes = blank_plot("multipole \u2113", "\u03c7\u00b2 per mode")
    edges = band_edges(len(found) - 1, True)
    centres = band_mean(np.arange(len(found)), edges)
    axes.plot(centres, band_mean(expected, edges), color=GREY, lw=1, label="expected of a right model")
    axes.plot(centres, band_mean(found, edges), "o", ms=3, color=BLUE, label="found")
    log_x(axes)
    if found[2:].max() > 20 * expected[2:].max():
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    legend(axes)
    return png(figure)
