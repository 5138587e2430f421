"""A component's spectral law and fields."""

import numpy as np

from daskmem.errors import InputError
from daskmem.io.instrument_files import read_curve
from daskmem.run.model import Component
from daskmem.sky import laws
from daskmem.sky.fields import Field, expand
from daskmem.sky.units import Unit, cmb_intensity, parse_unit, rayleigh_jeans_intensity, recognise_unit


def fields_of(component: Component) -> list[Field]:
    law = law_of(component)
    for parameter in component.expand:
        if parameter not in law.parameters:
            choices = " or ".join(law.parameters) or "nothing"
            raise InputError(
                f"expand: {parameter!r} is no parameter of {component.kind}, which expands in {choices}"
            )
    return expand(component.name or component.kind, component.kind, law, component.expand)


def law_of(component: Component) -> laws.Law:
    def setting(key: str, default: float) -> float:
        value = getattr(component, key)
        return default if value is None else value

    match component.kind:
        case "cmb" | "ksz":
            return laws.CMB()
        case "tsz":
            return laws.ThermalSZ(setting("temperature_kev", 0.0))
        case "synchrotron":
            return laws.PowerLaw(setting("reference_ghz", 30.0), setting("beta", -3.1))
        case "freefree":
            return laws.PowerLaw(setting("reference_ghz", 30.0), setting("beta", -2.14))
        case "dust":
            return laws.ModifiedBlackbody(
                setting("reference_ghz", 353.0), setting("temperature_k", 19.6), setting("beta", 1.55)
            )
        case "dust_fds":
            return laws.TwoComponentDust(setting("reference_ghz", 353.0), setting("temperature_k", 16.2))
    return _tabulated(component)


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
