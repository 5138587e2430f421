"""A small sky, simulated, separated into the CMB and its foregrounds, and reported."""

from pathlib import Path
from typing import Any

from daskmem.api.separation import separate
from daskmem.io.store.failures import explained_failures
from daskmem.io.store.folder import Folder
from daskmem.io.store.ownership import refuse_if_foreign
from daskmem.io.store.reading import Store
from daskmem.io.store.writing import writing_to
from daskmem.result.result import Result
from daskmem.run.reading import read_run
from daskmem.simulator.files import simulate

_NSIDE, _LMAX = 128, 256
_SURVEY: dict[str, Any] = {"sky": "realistic", "instrument": "planck_wmap_haslam", "gain_rms": 0.005}


def run_demo(out: Path) -> Result:
    """`out` becomes an ordinary output folder, with the simulation in out/sky."""
    store = Store.inside(Folder.at(out))
    with explained_failures(store.out):
        refuse_if_foreign(store)
        with writing_to(store):
            simulate(out / "sky", nside=_NSIDE, lmax=_LMAX, **_SURVEY)
    return separate(read_run(out / "sky" / "run_foregrounds.toml"), out, progress=True)
