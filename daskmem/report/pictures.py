"""A picture on the page, with its title and caption."""

import base64
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskmem.report import figures


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes
    starts_row: bool = False  # so that Q and U stand side by side

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


def skies(name: str, caption: str, image: np.ndarray, unit: str, style: str) -> Iterator[Picture]:
    """One; or Q and U, on one scale. In the `caption`, {rms} stands for each one's own."""
    scale = figures.scale_for(image, style)
    planes = {f"{name} Q": image[0], f"{name} U": image[1]} if image.ndim == 3 else {name: image}
    for number, (title, own) in enumerate(planes.items()):
        text = caption.replace("{rms}", f"rms {rms(own):.3g}")
        yield Picture(title, text, figures.sky(own, unit, scale), len(planes) > 1 and number == 0)


def rms(image: np.ndarray) -> float:
    values = image[np.isfinite(image)].astype(float)
    return float(np.sqrt(np.mean(values**2))) if len(values) else np.nan


def in_microkelvin(image: np.ndarray, unit: str) -> tuple[np.ndarray, str]:
    """Any other unit stays as it is."""
    prefix, is_kelvin, scale = unit.partition("K_")
    factor = {"": 1e6, "m": 1e3, "n": 1e-3}.get(prefix)
    return (factor * image, f"uK_{scale}") if is_kelvin and factor else (image, unit)
