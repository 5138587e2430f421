"""The spectra that foregrounds might have, whatever the run's components are."""

import numpy as np

from daskmem.sky.laws import ModifiedBlackbody, PowerLaw
from daskmem.stages.job import Job

_STEEP_AND_FLAT = {0: (-4.0, -3.1, -2.1), 2: (-3.5, -3.1, -2.6)}  # from spinning dust to free-free, by spin
_DUST = ((19.6, 1.55), (25.0, 1.2), (15.0, 2.0))  # kelvin and index


def possible_laws(job: Job) -> np.ndarray:
    """(channel, law) in CMB units. The run's own lines, tables and SZ effects are among them."""
    laws = [PowerLaw(30.0, index) for index in _STEEP_AND_FLAT[job.spin]]
    laws += [ModifiedBlackbody(353.0, *own) for own in _DUST]  # type: ignore[misc]
    with np.errstate(all="ignore"):
        usual = np.array([[law.reading(c.band, c.unit) for law in laws] for c in job.channels])
        own = job.mixing[:, [f.kind in ("tsz", "co", "line", "table") and not f.order for f in job.fields]]
        return np.nan_to_num(np.hstack([usual, own]) / cmb_response(job)[:, None], posinf=0)


def cmb_response(job: Job) -> np.ndarray:
    """(channel). Far up the Wien tail it would underflow."""
    return np.maximum(job.cmb_mixing, 1e-40)
