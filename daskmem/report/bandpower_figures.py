"""Plots of bandpowers, and of the posterior of r."""

import numpy as np

from daskmem.report.figures import BLUE, GREY, ORANGE, blank_plot, legend, log_x, png, unit_label
from daskmem.result.bandpowers import Bandpowers


def posterior(r: np.ndarray, density: np.ndarray, upper_95: float) -> bytes:
    figure, axes = blank_plot("r \u00d7 1000", "posterior, over its peak")
    shown = density > 1e-3 * density.max()
    x, y = 1e3 * r[shown], density[shown] / density.max()
    axes.plot(x, y, color=BLUE, lw=1.5)
    axes.fill_between(x, y, where=x >= 0, color=BLUE, alpha=0.15, lw=0)
    axes.axvline(0, color=GREY, lw=0.8)
    axes.axvline(1e3 * upper_95, color=ORANGE, ls="--", lw=1, label="95% limit, for r \u2265 0")
    axes.set_ylim(0, 1.05)
    legend(axes)
    return png(figure)


def bands(found: Bandpowers, theories: dict[str, np.ndarray], unit: str) -> bytes:
    """As D_l, beside some `theories` (band). The scale leaves out the noisiest bands."""
    label = f"\u2113(\u2113+1) C\u2113 / 2\u03c0   [{unit_label(unit)}]\u00b2"
    (figure, axes), ell = blank_plot("multipole \u2113", label), found.ell
    to_d = ell * (ell + 1) / (2 * np.pi)
    values, sigma = to_d * found.values, to_d * found.sigma
    axes.axhline(0, color=GREY, lw=0.5)
    for (name, theory), style in zip(theories.items(), (("-", GREY), ("--", ORANGE)), strict=False):
        axes.plot(ell, to_d * theory, ls=style[0], color=style[1], lw=1, label=name)
    axes.errorbar(ell, values, sigma, fmt="o", ms=3, lw=1, color=BLUE, label="measured \u00b1 1\u03c3")
    usual = sigma <= 10 * np.median(sigma)
    low, high = min((values - sigma)[usual].min(), 0), max((values + sigma)[usual].max(), 0)
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    if ell[-1] > 20 * ell[0] and len(ell) < 25:
        log_x(axes)
    legend(axes)
    return png(figure)
