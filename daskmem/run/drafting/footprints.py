"""The keys that a drafted run needs if its channels differ in their frames or in their footprints."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.maps.car_header import read_map_header
from daskmem.io.maps.frames import NAMES, rotation
from daskmem.io.maps.sampling import sampled_towards
from daskmem.io.unpacking import forget_unpacked
from daskmem.kernels.sphere.rings import directions
from daskmem.run.drafting.channels import ChannelDraft
from daskmem.run.drafting.files import Found
from daskmem.run.drafting.lines import Line

_NSIDE = 16  # of the directions in which the files are looked at
_DIFFERENT = 0.005  # of the sky
_ZERO_CUTS = ("variance", "inverse variance", "hits", "mask")


def footprint_lines(channels: list[ChannelDraft]) -> Iterator[Line]:
    frames = [own.sky.header.frame if own.sky.header else "" for own in channels]
    try:
        seen = np.array([_seen(own, frame) for own, frame in zip(channels, frames, strict=True)])
    finally:
        forget_unpacked()
    stated = [
        (share, frame) for share, frame in zip(seen.mean(axis=1), frames, strict=True) if frame in NAMES
    ]
    if len({frame for _, frame in stated}) > 1:
        frame = max(stated, key=lambda pair: pair[0])[1]
        yield Line("frame", frame, f"the files' frames differ: all are rotated to the {NAMES[frame]} one")
    if np.mean(seen.any(axis=0) & ~seen.all(axis=0)) > _DIFFERENT:
        yield Line("coverage", "each", "the footprints differ: use every channel wherever it has data")


def _seen(channel: ChannelDraft, frame: str) -> np.ndarray:
    """(direction). A file that cannot be read is left to `daskmem check`."""
    seen = np.ones(12 * _NSIDE**2, bool)
    for file in (channel.sky, *channel.others):
        for role in (role for role in ("sky", *_ZERO_CUTS) if role in file.holds and not file.lacks_ordering):
            with suppress(InputError):
                values = _glimpse(file, role, frame)
                seen &= np.abs(values) > 0 if role == "sky" else values > 0
    return seen


def _glimpse(file: Found, role: str, usual_frame: str) -> np.ndarray:
    header, towards = read_map_header(file.path, file.holds[role]), directions(_NSIDE, (0, 12 * _NSIDE**2))
    frame = header.frame or usual_frame
    # A slight turn keeps the directions off the edges of pixels, where files of unlike nside could disagree.
    turned = towards + 1e-4 * np.roll(towards, 1, axis=1)
    return sampled_towards(header, turned @ rotation(frame, "G") if frame in NAMES else turned)
