"""A component's spectral law and fields."""

from collections.abc import Sequence

import numpy as np

from daskmem.base.errors import InputError
from daskmem.io.tables.instrument_files import read_curve
from daskmem.run.component_keys import Component
from daskmem.sky import laws
from daskmem.sky.fields import Field, expand
from daskmem.sky.units import (
    Unit,
    cmb_intensity,
    parse_response,
    parse_unit,
    rayleigh_jeans_intensity,
    recognise_unit,
)
from daskmem.stages.job import ChannelModel

_NEAR_A_LINE = 0.2  # a band centred this near may well hold it
_MOST_SPREADS = 5


def fields_of(component: Component, channels: Sequence[ChannelModel] = ()) -> list[Field]:
    law = law_of(component, channels)
    for key, verb, parameters in (
        ("expand", "expands in", component.expand),
        ("fit", "can fit", component.fit),
    ):
        for parameter in parameters:
            if parameter not in law.parameters:
                choices = " or ".join(law.parameters) or "nothing"
                raise InputError(
                    f"{key}: {parameter!r} is no parameter of {component.kind}, which {verb} {choices}"
                )
    _check_doubts(component, law)
    return expand(component.name or component.kind, component.kind, law, component.expand)


def _check_doubts(component: Component, law: laws.Law) -> None:
    """A doubt is a small change to a law, so it has a limit."""
    most = {name: _MOST_SPREADS * own.spread for name, own in law.parameters.items()} | {laws.CHANNEL: 1.0}
    for key, size in component.doubt.items():
        if key not in most:
            raise InputError(f"doubt: {component.kind} has no {key!r}; it takes {' or '.join(most)}")
        if size > most[key]:
            hint = "; it is a fraction, so 2% is 0.02" * (key == laws.CHANNEL)
            raise InputError(f"doubt: {key} can be {most[key]:g} at most, not {size:g}{hint}")


def law_of(component: Component, channels: Sequence[ChannelModel] = ()) -> laws.Law:
    def setting(key: str, default: float) -> float:
        value = getattr(component, key)
        return default if value is None else value

    match component.kind:
        case "cmb" | "ksz":
            return laws.CMB()
        case "tsz":
            return laws.ThermalSZ(setting("temperature_kev", 0.0))
        case "synchrotron":
            return laws.CurvedPowerLaw(
                setting("reference_ghz", 30.0), setting("beta", -3.1), setting("curvature", 0.0)
            )
        case "freefree":
            return laws.FreeFree(setting("reference_ghz", 30.0), setting("beta", -2.14))
        case "dust":
            return laws.ModifiedBlackbody(
                setting("reference_ghz", 353.0), setting("temperature_k", 19.6), setting("beta", 1.55)
            )
        case "dust_fds":
            return laws.TwoComponentDust(setting("reference_ghz", 353.0), setting("temperature_k", 16.2))
        case "spinning_dust":
            return laws.SpinningDust(
                setting("reference_ghz", 30.0), setting("peak_ghz", 21.0), setting("width", 0.5)
            )
        case "cib":
            return laws.InfraredBackground(
                setting("reference_ghz", 353.0), setting("temperature_k", 10.7), setting("beta", 1.7)
            )
        case "radio":
            return laws.RadioSources(setting("reference_ghz", 30.0), setting("beta", -2.5))
        case "co" | "line":
            return _lines(component, channels)
    return _tabulated(component)


def _lines(component: Component, channels: Sequence[ChannelModel]) -> laws.Lines:
    usual = laws.CO_LINES if component.kind == "co" and component.lines_ghz is None else {}
    ghz = np.array(component.lines_ghz or list(usual), float)
    ratios = np.array(component.ratios or list(usual.values()) or [1.0] * min(len(ghz), 1))
    if len(ratios) != len(ghz):
        raise InputError(f"ratios must have one number for each of the {len(ghz)} lines")
    responses, by_name = {}, {channel.name: channel for channel in channels}
    for name, given in (component.responses or {}).items():
        if channel := by_name.get(name):
            size, unit = parse_response(given) if isinstance(given, str) else (given, channel.unit)
            responses[name] = size * channel.band.signal_of(unit)
    near = [
        c
        for c in channels
        if c.band.curve is None and np.any(np.abs(ghz / c.band.centre_ghz - 1) < _NEAR_A_LINE)
    ]
    if near and component.responses is None:
        raise InputError(
            f"channels {', '.join(c.name for c in near)} may hold a line, but have no bandpass; give them "
            f'one, or give responses to 1 K km/s: {{ "{near[0].name}" = "14.8 uK_CMB" }}'
        )
    return laws.Lines(ghz, ratios, responses)


def _tabulated(component: Component) -> laws.Tabulated:
    assert component.file and component.unit
    kind = parse_unit(component.unit).kind
    ghz, values, stated = read_curve(component.file, component.column)
    if (own := recognise_unit(stated)) and not own.allows(Unit(kind, own.prefix)):
        raise InputError(f"{component.file} says {stated!r}, but the run says unit = {component.unit!r}")
    order = np.argsort(ghz)
    ghz, values = ghz[order], values[order]
    if not (np.isfinite(ghz).all() and np.isfinite(values).all() and ghz[0] > 0 and np.all(np.diff(ghz) > 0)):
        raise InputError(f"{component.file} needs finite values at distinct, positive frequencies in GHz")
    intensity = (
        values
        if kind == "flux"
        else values * (cmb_intensity if kind == "cmb" else rayleigh_jeans_intensity)(ghz)
    )
    law = laws.Tabulated(component.reference_ghz or float(ghz[np.abs(values).argmax()]), ghz, intensity)
    if law.shape(np.array([law.reference_ghz]))[0] == 0:
        raise InputError(f"{component.file} is zero at reference_ghz = {law.reference_ghz:g}; choose another")
    return law
