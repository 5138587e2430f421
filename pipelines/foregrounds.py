"""The foreground maps' errors on the two realistic skies, with the model of planck2018.toml and with another.

    python pipelines/foregrounds.py TEMPLATES --out out/foregrounds

TEMPLATES is the folder that template_sky.py needs. A cell is rms error / the true map's rms, at 1 degree.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
import template_sky

import daskmem
from daskmem.simulator.realistic import co_response

LOW = ("synchrotron", "freefree", "spinning_dust", "radio")


def models(run: daskmem.Run) -> dict[str, list[daskmem.Component]]:
    """The simulated channels have no bandpasses, so CO gets their responses."""
    responses = {channel.name: f"{co_response(channel.frequency_ghz)} uK_RJ" for channel in run.channels}
    cmb, low, co, dust = daskmem.read_run(Path(__file__).with_name("planck2018.toml")).components
    others = [cmb, co.replace(responses=responses), dust]
    return {
        "recommended": [*others, low],
        "split": [*others, *(daskmem.Component(kind=kind) for kind in LOW[:3])],
    }


def errors(run: daskmem.Run, components: list[daskmem.Component]) -> dict[str, np.ndarray]:
    """By field, (2, 2): on the whole sky and at |b| > 20 degrees, the rms of the error and of the truth."""
    result, found = daskmem.separate(run.replace(components=components)), {}
    high = np.abs(hp.pix2ang(result.nside, np.arange(12 * result.nside**2), lonlat=True)[1]) > 20
    for name in (c.name or c.kind for c in components if not c.local):
        truth = sum(
            hp.read_map(run.truth / f"{part}.fits", dtype=float)
            for part in (LOW if name == "low_frequency" else [name])
        )
        maps = [
            hp.smoothing(pixels, np.radians(1), lmax=run.lmax, iter=0)
            for pixels in (result.map(name) - truth, truth)
        ]
        found[f"{name}, {result.unit(name)}"] = np.array(
            [[pixels[part].std() for pixels in maps] for part in (..., high)]
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("templates", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--nside", type=int, default=256)
    options = parser.parse_args()
    warnings.simplefilter("ignore", daskmem.Notice)
    skies = [partial(daskmem.simulate, sky="realistic"), partial(template_sky.simulate, options.templates)]
    runs = [simulate(options.out / str(i), nside=options.nside, seed=0) for i, simulate in enumerate(skies)]
    high = r"at \|b\| > 20°"
    print(f"| model | field | simulator's sky | {high} | template sky | {high} |\n|---|---|--:|--:|--:|--:|")
    for title, components in models(runs[0]).items():
        found = [errors(run, components) for run in runs]
        for name in found[0]:
            cells = (
                " / ".join(f"{float(f'{value:.3g}'):g}" for value in pair)
                for own in found
                for pair in own[name]
            )
            print(f"| {title} | {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
