"""What the report shows of a run whose channels have footprints of their own."""

from typing import Any

import numpy as np

from daskmem.report import figures
from daskmem.report.pictures import Picture
from daskmem.result.parts import Part

_MOST_FOOTPRINTS = 8  # that are drawn
_LEAST_SHARE = 0.1  # of the sensitivity, for a channel to be named


def drawings(part: Part, groups: np.ndarray) -> list[Picture]:
    """From an image (group, row, column) of each footprint."""
    coverage, names = part.described["coverage"], part.names("channels")
    numbers = np.full(groups.shape[1:], np.nan)
    for number, region in enumerate(coverage["regions"], 1):
        members = np.array([own[0] in region["channels"] for own in coverage["groups"]])
        numbers[np.all(groups == members[:, None, None], axis=0)] = number
    found = [
        Picture(
            "Regions",
            "numbered as in the table",
            figures.sky(numbers, "region", figures.numbered(len(coverage["regions"]))),
        )
    ]
    shares = [coverage["sky_fractions"][group[0]] for group in coverage["groups"]]
    for i in [i for i in np.argsort(shares).tolist() if shares[i] < 1][:_MOST_FOOTPRINTS]:
        picture = figures.sky(groups[i], "1 is used", figures.ranks(2))
        found.append(
            Picture(
                ", ".join(names[c] for c in coverage["groups"][i]), f"{shares[i]:.1%} of the sky", picture
            )
        )
    return found


def region_rows(part: Part) -> list[dict[str, Any]]:
    """For each region its share, the channels that it lacks, and at some l those that carry it."""
    coverage, names = part.described["coverage"], part.names("channels")
    return [
        {
            "share": region["share"],
            "lacks": [name for number, name in enumerate(names) if number not in region["channels"]],
            "carriers": [
                [
                    (names[c], shares[c])
                    for c in np.argsort(shares)[::-1].tolist()
                    if shares[c] >= _LEAST_SHARE
                ]
                for shares in region["sensitivity"]
            ],
        }
        for region in coverage["regions"]
    ]
