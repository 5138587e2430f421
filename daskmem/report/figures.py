"""The report's pictures, as PNG bytes. Users' names stay out of them, and go in the page as text."""

import gc
import io
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from PIL import Image

from daskmem.report.samples import mollweide

BLUE, GREY, ORANGE = "#1f5fa8", "#555555", "#d9730d"
_TEXT = 12  # points


def png(figure: Figure) -> bytes:
    """With a palette: a third of the size, which counts in a page of forty pictures."""
    raw, packed = io.BytesIO(), io.BytesIO()
    figure.savefig(raw, format="rgba", dpi=figure.dpi)
    figure.clear()
    gc.collect(1)  # a figure is full of cycles, and forty of them would break a small memory budget
    image = Image.frombytes("RGBA", figure.canvas.get_width_height(), raw.getvalue()).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        packed, "png", compress_level=3
    )
    return packed.getvalue()


def log_x(axes: Axes) -> None:
    """With plain numbers: over a short range, powers of ten on the minor ticks would overlap."""
    axes.set_xscale("log")
    axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
    axes.xaxis.set_major_formatter("{x:g}")


def unit_label(unit: str) -> str:
    return (
        unit.replace("uK", "\u00b5K")
        .replace("_CMB", " (CMB)")
        .replace("_RJ", " (RJ)")
        .replace("^2", "\u00b2")
    )


def scale_for(image: np.ndarray, style: str) -> tuple[str, colors.Normalize]:
    """A colour map and its limits. `style` is "signed", "intensity", "size", "parameter" or "error"."""
    values = image[np.isfinite(image)]
    if not values.any():
        return "RdBu_r", colors.Normalize(-1, 1)
    low, middle, high = np.percentile(values, [0.5, 50, 99.9 if style in ("intensity", "size") else 99.5])
    if style == "parameter":
        return "viridis", colors.Normalize(low, high)
    if style == "error":
        return "viridis", colors.Normalize(0, min(high, 4 * middle))
    if style == "size":
        return "magma", colors.LogNorm(middle / 5, high) if high > 20 * middle > 0 else colors.Normalize(
            0, high
        )
    if style == "intensity" and low > 0 and high > 20 * middle:
        return "magma", colors.LogNorm(low, high)
    typical, limit = np.percentile(np.abs(values[values != 0]), [60, 99.8])
    if limit > 20 * typical:
        return "RdBu_r", colors.SymLogNorm(10 ** np.ceil(np.log10(typical)), vmin=-limit, vmax=limit)
    return "RdBu_r", colors.Normalize(-limit, limit)


def ranks(count: int) -> tuple[str, colors.Normalize]:
    """The scale for values from 0 to count - 1."""
    return "magma_r" if count > 2 else "cividis", colors.Normalize(0, max(count - 1, 1))


def draw_sky(axes: Axes, image: np.ndarray, scale: tuple[str, colors.Normalize]) -> AxesImage:
    """Grey marks the sky that has no value."""
    axes.imshow(np.where(mollweide()[0], 0.25, np.nan), cmap="Greys", vmin=0, vmax=1, interpolation="nearest")
    axes.set_axis_off()
    shown = np.maximum(image, scale[1].vmin or 0) if isinstance(scale[1], colors.LogNorm) else image
    return axes.imshow(shown, cmap=scale[0], norm=scale[1], interpolation="nearest")


def numbered(count: int) -> tuple[str, colors.Normalize]:
    """The scale for classes that are numbered from 1 to `count`."""
    return "viridis", colors.BoundaryNorm(np.arange(count + 1) + 0.5, colormaps["viridis"].N)


def sky(image: np.ndarray, unit: str, scale: tuple[str, colors.Normalize]) -> bytes:
    height, width = image.shape
    figure = Figure((width / 100, (height + 80) / 100), dpi=100)
    drawn = draw_sky(figure.add_axes((0, 80 / (height + 80), 1, height / (height + 80))), image, scale)
    bar = figure.colorbar(
        drawn,
        figure.add_axes((0.15, 0.135, 0.7, 0.028)),
        orientation="horizontal",
        extend="neither" if isinstance(scale[1], colors.BoundaryNorm) else "both",
    )
    bar.set_label(unit_label(unit), size=13, labelpad=2)
    bar.ax.tick_params(labelsize=12)
    bar.minorticks_off()
    if type(scale[1]) is colors.Normalize:
        bar.locator = MaxNLocator(5)
        bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    elif isinstance(scale[1], colors.BoundaryNorm):
        bar.set_ticks(range(1, scale[1].N))
    elif isinstance(scale[1], colors.SymLogNorm):
        decades = scale[1].linthresh * 10.0 ** np.arange(np.log10((scale[1].vmax or 1) / scale[1].linthresh))
        ticks = decades[:: -(-len(decades) // 3)]
        bar.set_ticks([*-ticks[::-1], 0, *ticks])
    return png(figure)


def blank_plot(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    """With room above the axes for a `legend`."""
    figure = Figure((5.0, 3.9), dpi=144)
    axes = figure.add_axes((0.17, 0.13, 0.8, 0.7))
    axes.set_xlabel(x_label, size=_TEXT)
    axes.set_ylabel(y_label, size=_TEXT)
    axes.tick_params(labelsize=_TEXT - 1)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(axes: Axes, columns: int = 2, title: str | None = None) -> None:
    """Above the data. The axes shrink if it needs more than two rows."""
    rows = -(-len(axes.get_legend_handles_labels()[0]) // columns) + bool(title)
    top = min(0.83, max(0.95 - 0.055 * rows, 0.4))
    axes.set_position((0.17, 0.13, 0.8, top - 0.13))
    style = {"frameon": False, "columnspacing": 1, "handlelength": 1.5, "labelspacing": 0.25, "title": title}
    axes.figure.legend(
        loc="lower center", bbox_to_anchor=(0.53, top + 0.02), ncols=columns, fontsize=_TEXT - 1, **style
    )


def weights(image: np.ndarray, lmax: int) -> bytes:
    figure, axes = blank_plot("multipole \u2113", "order m")
    low, high = np.nanpercentile(image, [0.2, 99.8])
    drawn = axes.imshow(
        image,
        origin="lower",
        extent=(0, lmax, 0, lmax),
        aspect="auto",
        cmap=colormaps["viridis"],
        vmin=low,
        vmax=high,
    )
    figure.colorbar(drawn, ax=axes, label="w\u2113m / its mean over m")
    return png(figure)


def band_weights(shares: np.ndarray, bands: list[dict[str, Any]], channels: list[dict[str, Any]]) -> bytes:
    """`shares` (band, channel) are weights times the field's response, so each band's sum to 1."""
    figure, axes = blank_plot("multipole \u2113", "share of the field")
    centres = [(band["start"] + band["stop"]) / 2 for band in bands]
    order = np.argsort([channel["frequency_ghz"] for channel in channels])
    for index, shade in zip(order, np.linspace(0.05, 0.95, len(order)), strict=True):
        used = [index in band["channels"] for band in bands]
        label = f"{channels[index]['frequency_ghz']:g}"
        axes.plot(
            centres,
            np.where(used, shares[:, index], np.nan),
            "o-",
            ms=3,
            lw=1,
            color=colormaps["turbo"](shade),
            label=label,
        )
    axes.axhline(0, color=GREY, lw=0.5)
    log_x(axes)
    legend(axes, 6, "GHz")
    return png(figure)


def gains(channels: list[dict[str, Any]], fitted: dict[str, dict[str, Any]]) -> bytes:
    figure, axes = blank_plot("frequency [GHz]", "gain \u2212 1 [%]")
    rows = [
        (c["frequency_ghz"], *(fitted[f"gain.{c['name']}"][k] for k in ("value", "sigma", "measured")))
        for c in channels
    ]
    ghz, value, sigma, measured = np.transpose(rows)
    measured = measured > 0
    axes.axhline(0, color=GREY, lw=0.5)
    axes.errorbar(
        ghz[measured],
        100 * (value - 1)[measured],
        100 * sigma[measured],
        fmt="o",
        ms=4,
        color=BLUE,
        label="measured",
    )
    axes.plot(ghz[~measured], 0 * ghz[~measured], "o", ms=4, mfc="none", color=GREY, label="left at 1")
    log_x(axes)
    legend(axes)
    return png(figure)


def convergence(gradient: list[float]) -> bytes:
    figure, axes = blank_plot("iteration", "gradient / its start")
    axes.semilogy(gradient, "o-", ms=3, lw=1, color=BLUE)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_minor_formatter(NullFormatter())
    return png(figure)
