"""Taking astropy Quantities apart. K_CMB and K_RJ are not astropy's, so units go by their names."""

from typing import Any

import numpy as np

from daskmem.base.errors import InputError


def has_unit(value: Any) -> bool:
    return hasattr(getattr(value, "unit", None), "bases")


def is_unit(value: Any) -> bool:
    return hasattr(value, "bases") and hasattr(value, "powers")


def stacked(values: list | tuple) -> Any:
    """One array, which keeps the unit if they have one."""
    if not any(map(has_unit, values)):
        return np.asarray(values)
    from astropy import units

    try:
        return units.Quantity(values)
    except (TypeError, units.UnitsError):
        raise InputError("the entries have different units") from None


def bare(value: Any) -> Any:
    """The numbers alone, in whatever unit they have. What is masked stays so."""
    if hasattr(value, "unmasked"):
        return np.ma.array(bare(value.unmasked), mask=value.mask)
    return value.value if has_unit(value) else value


def number_in(unit: str, value: Any) -> Any:
    """In that unit of astropy's, if `value` has one. A frequency may be given as a wavelength."""
    if not has_unit(value):
        return value
    from astropy import units

    alike = {"GHz": units.spectral(), "keV": units.temperature_energy(), "K": units.temperature()}
    try:
        found = units.Quantity(value).to_value(unit, alike.get(unit, []))
    except units.UnitsError:
        raise InputError(
            f"is in {value.unit}, which cannot be turned into {unit or 'a plain number'}"
        ) from None
    return found if np.ndim(found) else float(found)


def unit_of(value: Any) -> str:
    """Empty if it has none."""
    return unit_text(value.unit) if has_unit(value) else ""


def unit_text(unit: Any) -> str:
    """A unit of astropy's as a header would spell it."""
    powers = {str(base): power for base, power in zip(unit.bases, unit.powers, strict=True)}
    per_angle = powers.pop("sr", 0)
    if unit.scale != 1 or len(powers) != 1:
        return str(unit)
    ((name, power),) = powers.items()
    if per_angle not in (0, -power):
        return str(unit)
    name += "/sr" if per_angle else ""
    return name if power == 1 else f"({name})^{power}"


def level_text(value: Any) -> Any:
    """A noise level, with or without an angle, as a run file would spell it."""
    if not has_unit(value):
        return value
    if np.ndim(value):
        raise InputError("should be one number, not an array")
    unit, number = value.unit, float(bare(value))
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if power == 1 and base.is_equivalent("arcmin"):
            return f"{number * base.to('arcmin')!r} {unit_text(unit / base)} arcmin"
    return f"{number!r} {unit_text(unit)}"
