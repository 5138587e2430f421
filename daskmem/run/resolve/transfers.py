"""A channel's transfer function: what the filtering of its map left of the signal's amplitude."""

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.io.tables.instrument_files import read_transfer
from daskmem.run.channel_keys import Channel
from daskmem.run.resolve.maps import notice_checksums
from daskmem.run.values import TransferFile
from daskmem.sky.quantities import number_in

LEAST_TRANSFER = 0.1  # below this it is seldom known well enough, and the noise is at its worst
_LIMITS = -0.1, 1.5  # a measured one scatters about 0 and 1


def transfer_of(channel: Channel, lmax: int, spin: int, findings: Findings) -> np.ndarray:
    """(l), and zero wherever it is too small to trust. Below a table it is zero, and beyond it constant."""
    if (given := channel.transfer) is None:
        return np.ones(lmax + 1)
    if isinstance(given, TransferFile):
        (ell, values), where = (
            read_transfer(given.file, channel.frequency_ghz, given.column, given.extension, spin),
            str(given.file),
        )
        notice_checksums(given.file, findings)
        values = np.sqrt(values.clip(0)) if given.squared else values
    else:
        values, where = np.asarray(number_in("", given), float), "the array"
        if values.ndim != 1:
            raise InputError(f"the array has the shape {values.shape}; give one value for each l, from 0")
        ell = np.arange(len(values))
    if len(values) < 2 or not np.isfinite(values).all():
        raise InputError(f"{where} must hold two or more values, all finite")
    if not _LIMITS[0] < values.min() <= values.max() < _LIMITS[1]:
        raise InputError(
            f"{where} runs from {values.min():.3g} to {values.max():.3g}, but a transfer function lies "
            "between 0 and about 1; check `column`"
        )
    transfer = np.interp(np.arange(lmax + 1), ell, values, left=values[0] * (ell[0] <= 2))
    if not np.any(transfer[2:] >= LEAST_TRANSFER):
        raise InputError(
            f"{where} is below {LEAST_TRANSFER} up to lmax = {lmax}, so the channel has no signal; "
            "raise lmax, or leave the channel out"
        )
    if ell[-1] < lmax and abs(values[-1] - 1) > 0.05:
        findings.notice(
            f"{where} ends at l = {ell[-1]:g}, and is taken to stay at {values[-1]:.3g} from there"
        )
    return np.where(transfer >= LEAST_TRANSFER, transfer, 0)
