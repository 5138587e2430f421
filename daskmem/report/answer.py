"""What the report leads with: the main field's map beside an input, and how far each map can be trusted."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskmem.report import figures
from daskmem.report.chapter import Chapter
from daskmem.report.images import main_field, scalar_fwhm, shown_input
from daskmem.report.pictures import Picture, in_microkelvin


def lead(chapter: Chapter, with_input: bool) -> Iterator[Picture]:
    """For intensity, its map; for polarisation, E and B. An input is shown in its first Stokes parameter."""
    part, images = chapter.first, chapter.images
    if not (field := main_field(part)):
        return
    name, unit, letter = field["name"], field["unit"], " Q" * bool(part.spin)
    if with_input and ("map", name) in images:
        found = _first_plane(chapter.seen(images["map", name]))
        scale, channel = figures.scale_for(found, chapter.style_of(field)), shown_input(part)
        if ("input", None) in images:
            given, given_unit = in_microkelvin(_first_plane(images["input", None]), channel["unit"])
            given = given - np.nanmedian(given) * (not part.spin) if np.isfinite(given).any() else given
            own_scale = scale if given_unit == unit else figures.scale_for(given, "signed")
            caption = f"channel {channel['name']}, at {channel['frequency_ghz']:g} GHz"
            yield Picture(f"Input{letter}", caption, figures.sky(given, given_unit, own_scale), True)
        caption = f"at {chapter.result.fwhm_arcmin:.3g}\u2032"
        yield Picture(f"Result{letter}", f"{name}, {caption}", figures.sky(found, unit, scale))
    for letter in "EB" if part.spin else "":
        image, caption = (
            chapter.seen(images[letter, name]),
            f"{name}, at {scalar_fwhm(chapter.result):.3g}\u2032",
        )
        picture = figures.sky(image, unit, figures.scale_for(image, "signed"))
        yield Picture(f"{letter} modes", caption, picture, letter == "E")


def _first_plane(image: np.ndarray) -> np.ndarray:
    return image[0] if image.ndim == 3 else image


def trust_rows(chapter: Chapter) -> Iterator[dict[str, Any]]:
    """For each field: how it was found, its errors, and the share of the sky on which it is trusted."""
    part, true_errors = chapter.first, chapter.true_errors()
    for field in part.described["fields"]:
        name, is_local = field["name"], field["name"] in part.names("local")
        yield field | {
            "unit": figures.unit_label(field["unit"]),
            "stokes": "Q and U" if part.spin else "I",
            "method": "local" if is_local else "priors" if name in part.names("under_priors") else "per mode",
            "true_error": true_errors.get(name),
            "trusted": part.described["local"]["fields"][name]["trusted_fraction"] if is_local else None,
        }
