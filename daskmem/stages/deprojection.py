"""The laws that a local field must hold none of, and whether the channels can null them."""

from dataclasses import dataclass

import numpy as np

from daskmem.kernels.local.needlets import FADED, reach_of
from daskmem.sky.fields import separability


@dataclass(frozen=True)
class Deprojection:
    """The `names` of some laws and moments, and what one unit of each reads as: `mixing` (channel, law)."""

    names: tuple[str, ...]
    mixing: np.ndarray

    def why_unbearable(self, response: np.ndarray, windows: np.ndarray) -> str:
        """Empty if every band can null them and keep the field, whose `response` (channel) this is.

        `windows` is (l, channel). Wide beams fade first, so the highest l have the fewest channels.
        """
        weakest = np.minimum.accumulate(windows[: reach_of(windows) + 1], axis=0)
        in_band = weakest > FADED * weakest.max(axis=1, keepdims=True)
        both, names = np.column_stack([response, self.mixing]), ("the field itself", *self.names)
        for ell in np.sort(np.unique(in_band, axis=0, return_index=True)[1]):
            count, where = np.count_nonzero(in_band[ell]), f" from l = {ell} on" * bool(ell)
            cure = "deproject fewer" + ", or lower lmax" * bool(ell)
            if count < len(names):
                needed = f"keeping the field and nulling {len(self.names)} laws takes {len(names)} channels"
                return f"{needed}, but there are {count}{where}; {cure}"
            if lost := separability(both[in_band[ell]])[1]:
                alike = " and ".join(names[i] for i in lost)
                return f"the channels cannot see, or cannot tell apart, {alike}{where}; {cure}"
        return ""
