"""The laws that a local field must hold none of."""

import numpy as np

from daskmem.base.errors import Findings, InputError
from daskmem.run.component_keys import Component
from daskmem.run.model import Run
from daskmem.run.resolve.components import fields_of
from daskmem.run.resolve.spins import is_polarised
from daskmem.sky.fields import mixing_row
from daskmem.stages.deprojection import Deprojection
from daskmem.stages.job import ChannelModel


def deprojections(
    run: Run, channels: tuple[ChannelModel, ...], spin: int, findings: Findings
) -> dict[str, Deprojection]:
    """By the name of each local field that has any. Q and U need none of an unpolarised law."""
    found = {}
    for component in run.components:
        name = component.name or component.kind
        with findings.about(f"component {name!r}"), findings.about("deproject"):
            if laws := [own for own in component.deproject if not spin or is_polarised(own)]:
                found[name] = _deprojection(component, laws, channels)
    _notice_bystanders(run, findings)
    return found


def _deprojection(
    local: Component, laws: list[Component], channels: tuple[ChannelModel, ...]
) -> Deprojection:
    fields = [field for component in (local, *laws) for field in fields_of(component, channels)]
    with np.errstate(all="ignore"):
        mixing = np.array([mixing_row(fields, c.band, c.unit, c.name) for c in channels])
    if not np.isfinite(mixing).all():
        raise InputError("a law is not finite in every channel; check its parameters")
    found = Deprojection(tuple(field.name for field in fields[1:]), mixing[:, 1:])
    if reason := found.why_unbearable(mixing[:, 0], np.stack([c.window for c in channels], axis=1)):
        raise InputError(reason)
    return found


def _notice_bystanders(run: Run, findings: Findings) -> None:
    """Those who list the CIB beside a y map usually hope to be rid of it."""
    if any(own.kind == "cib" for own in run.components):
        for own in (own for own in run.components if own.local and own.kind == "tsz" and not own.deproject):
            findings.notice(
                f"a listed cib has no effect on the local field {own.name or own.kind!r}, which uses no "
                'model. To null the CIB in it, give it deproject = ["cib"]'
            )
