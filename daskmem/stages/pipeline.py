"""The stages in order."""

from collections.abc import Callable

from daskmem.engine.graph import Context, Product, Summary
from daskmem.engine.runner import Runner
from daskmem.errors import InputError
from daskmem.io.arrays import DamagedStore
from daskmem.io.folder import PARTIAL_SUFFIX
from daskmem.io.store import SCRATCH
from daskmem.stages.coupled import solver as coupled
from daskmem.stages.inputs import alm, cut, maps, pixel_sums, taper
from daskmem.stages.outputs import export, synthesis
from daskmem.stages.per_mode import estimates, prior, solve, weights

Stage = tuple[str, Callable[[Context], list[Product]]]

CUT: list[Stage] = [("cut", cut.common_cut), ("cut", cut.finer_cuts)]
PER_MODE: list[Stage] = [
    ("cut", taper.cut_alm),
    ("cut", taper.tapers),
    ("ring sums", pixel_sums.ring_sums),
    ("transforms", alm.channel_alm),
    ("weights", weights.mode_weights),
    ("cross-spectra", alm.cross_spectra),
    ("prior", prior.model),
    ("prior", prior.regularisation),
    ("solve", solve.solution),
    ("spectra", estimates.estimates),
]
OUTPUT: list[Stage] = [
    ("synthesis", synthesis.output_maps),
    ("synthesis", synthesis.parameter_maps),
    ("files", export.files),
]
_PARENTS = ("files", "maps", "cut", "rings", "alm", "tapered_alm", "fields", "residuals", "parameters")
_REPAIRS = 20


def run_stages(context: Context, runner: Runner, keys: dict[str, str], scans: dict[str, Summary]) -> None:
    """Bring the store up to date. `keys` and `scans` are those of the channels' input maps.

    A chunk that fails its checksum on the way is dropped with its product, which is then made again.
    """
    _remove_leftovers(context)
    for attempt in range(_REPAIRS + 1):
        try:
            _run_once(context, runner, keys, scans)
            break
        except DamagedStore as damage:
            if attempt == _REPAIRS:
                raise
            context.store.discard(damage.product)
            context.records.clear()
    _remove_leftovers(context)
    _remove_outdated(context)


def _run_once(context: Context, runner: Runner, keys: dict[str, str], scans: dict[str, Summary]) -> None:
    def run(stages: list[Stage]) -> None:
        for name, products in stages:
            runner.make(name, context, products(context))

    run([("maps", lambda context: maps.stored_maps(context, keys, scans)), *CUT])
    if cut.sky_fraction(context) == 0:
        raise InputError("no pixel is seen by every channel; leave out a channel, or widen its mask")
    run(PER_MODE)
    if context.job.coupled_iterations:
        coupled.refine(context, runner)
    run(OUTPUT)


def _remove_leftovers(context: Context) -> None:
    """Scratch arrays, and the half-written files of a run that was killed."""
    context.store.discard(SCRATCH)
    out = context.store.out
    for folder in (out, context.store.root, *(out / name for name in export.FILE_FOLDERS)):
        for name in folder.names():
            if name.startswith(".") and name.endswith(PARTIAL_SUFFIX):
                folder.remove(name)


def _remove_outdated(context: Context) -> None:
    """Products and files of an earlier run that this one does not have, which would pass for its own."""
    store = context.store
    for path in [*(path for parent in _PARENTS for path in store.members(parent)), *coupled.PRODUCTS]:
        if path not in context.records:
            record = store.record(path)
            for name in record.files if record else ():
                store.out.remove(name)
            store.discard(path)
