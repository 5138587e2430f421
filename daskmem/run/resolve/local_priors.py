"""What `priors = "local"` takes from a run, and what it has no use for."""

import numpy as np

from daskmem.base.errors import Findings
from daskmem.run.model import Run
from daskmem.sky.fields import Field


def without_unused_keys(run: Run, spin: int, findings: Findings) -> Run:
    """A law's doubts do the work of `expand` and `fit`, so a run file for the per-mode solve still serves."""
    if run.solver.priors != "local":
        if doubted := [own.name or own.kind for own in run.components if own.doubt]:
            findings.notice(f'the `doubt` of {", ".join(doubted)} has no effect without priors = "local"')
        return run
    if all(own.local for own in run.components):
        if not (spin and "I" in run.stokes):  # intensity may have others, which are not polarised
            findings.notice(
                'priors = "local" has no effect, as every component has local = true; name others'
            )
        return run
    refused = {
        "[prior]": run.prior,
        "`spectrum`": any(own.spectrum is not None for own in run.components),
        "`coupled_iterations`": run.solver.coupled_iterations,
        "`unbiased`": run.output.unbiased,
        "kinetic SZ, which only a given spectrum tells from the CMB,": any(
            own.kind == "ksz" for own in run.components
        ),
    }
    for key in (key for key, is_given in refused.items() if is_given):
        findings.problem(f'{key} is for the per-mode solve; leave it out, or set priors = "global"')
    if expanded := [own.name or own.kind for own in run.components if own.expand or own.fit]:
        findings.notice(
            f"`expand` and `fit` of {', '.join(expanded)} have no effect: local priors fit and map every "
            "parameter that has a `doubt`"
        )
    plain = tuple(own.model_copy(update={"expand": {}, "fit": ()}) for own in run.components)
    return run.model_copy(update={"components": plain})


def check_seen(fields: list[Field], mixing: np.ndarray, findings: Findings) -> None:
    """Priors let there be more fields than channels, and like ones. But each must reach some channel."""
    if len(mixing) < 2:
        findings.problem('priors = "local" needs at least two channels')
    for field in (field for field, column in zip(fields, mixing.T, strict=True) if not column.any()):
        findings.problem(f"component {field.name!r}: no channel sees it; leave it out")
