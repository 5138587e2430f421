"""A run as it is for intensity, and as it is for polarisation. Each is then resolved alike."""

from dataclasses import replace
from typing import Any

from daskmem.base.errors import Findings, InputError
from daskmem.io.maps.column_roles import Role
from daskmem.run.channel_keys import NOISE_LEVELS, Channel
from daskmem.run.component_keys import Component
from daskmem.run.model import Run
from daskmem.run.resolve.maps import header_of
from daskmem.run.resolve.stokes import covariance_of, intensity_of, is_for_intensity, q_and_u
from daskmem.run.schema import Model
from daskmem.run.values import MapFile

_POLARISED_KINDS = ("cmb", "synchrotron", "dust", "dust_fds", "table")
_NOISE_MAPS: dict[str, Role] = {
    "variance": "variance",
    "inverse_variance": "inverse variance",
    "hits": "hits",
}


def spins_of(stokes: str) -> list[int]:
    return [spin for spin, letter in ((0, "I"), (2, "Q")) if letter in stokes]


def run_for_spin(run: Run, spin: int, findings: Findings) -> Run | None:
    """None if it has no channel, or no component."""
    channels, unpolarised, known = [], [], len(findings.problems)
    for channel in run.channels:
        with findings.about(f"channel {channel.name!r}"):
            if not spin:
                channels.append(_with_noise(intensity_channel(channel)))
            elif polarised := polarised_channel(channel, run.convention, run.stokes == "QU", findings):
                channels.append(_with_polarised_noise(polarised, channel, run.stokes == "QU", findings))
            elif channel.polarisation is not False:
                unpolarised.append(channel.name)
    if run.stokes == "I" and run.angles == "fit":
        findings.notice('`angles` is for Q and U, and has no effect with stokes = "I"')
    if not spin:
        return run.model_copy(update={"channels": tuple(channels)}) if channels else None

    if not channels and len(findings.problems) == known:
        findings.problem(f'stokes = "{run.stokes}", but no channel\'s map holds Q and U')
    elif unpolarised and run.stokes == "QU":
        findings.notice(f"channels {', '.join(unpolarised)} hold no Q and U, and are left out")
    notice_missing_conventions(channels, findings)
    if (components := _polarised_components(run, findings)) is None or not channels:
        return None
    changes = {"channels": tuple(channels), "components": components, "prior": None, "subtract": "none"}
    return run.model_copy(update=changes | {"mask": run.mask if run.mask_p is None else run.mask_p})


def intensity_channel(channel: Channel) -> Channel:
    changes = {key: intensity_of(getattr(channel, key)) for key in ("map", *_NOISE_MAPS)}
    return channel.model_copy(
        update=changes | {"splits": channel.splits and tuple(map(intensity_of, channel.splits))}
    )


def _with_noise(channel: Channel) -> Channel:
    if not channel._given(*NOISE_LEVELS, "splits", "noise_spectrum"):
        raise InputError(f"its intensity has no noise; give one of {', '.join(NOISE_LEVELS)}")
    return (
        channel.replace(depth_p=None, polarisation=None)
        if channel._given("depth_p", "polarisation")
        else channel
    )


def polarised_channel(
    channel: Channel, convention: str | None, alone: bool, findings: Findings
) -> Channel | None:
    """With Q and U as its map or splits. None if it has none."""
    if channel.polarisation is False:
        return None
    own = _own_keys(channel).get("convention")
    skies = [q_and_u(given, own or convention, alone, findings) for given in channel.splits or [channel.map]]
    if own:
        skies = [sky and replace(sky, convention=own) for sky in skies]
    elif convention and (stated := {sky.convention for sky in skies if sky} - {convention}):
        findings.notice(
            f"its header has POLCCONV = {stated.pop()}, which is believed over the run's `convention`; "
            "if it is wrong, set polarisation = { convention = ... }"
        )
    if not all(skies):
        if any(skies) or channel.polarisation or channel.depth_p:
            raise InputError(
                "it should have polarisation, but its map holds no Q and U; give a file with those columns, "
                'an array (3, pixel), or ["i.fits", "q.fits", "u.fits"]'
            )
        return None
    return channel.model_copy(update={"splits": tuple(skies)} if channel.splits else {"map": skies[0]})


def notice_missing_conventions(channels: list[Channel], findings: Findings) -> None:
    if names := [c.name for c in channels if not all(sky.convention for sky in c.splits or [c.map])]:
        findings.notice(
            f"the maps of channels {', '.join(names)} have no POLCCONV, so U is taken to have "
            'HEALPix\'s sign, as Planck\'s and WMAP\'s has; set convention = "COSMO" to confirm, or "IAU"'
        )


def _own_keys(entry: Channel | Component) -> dict[str, Any]:
    table = entry.polarisation if isinstance(entry.polarisation, Model) else ()
    return {key: value for key, value in table if value is not None}


def _with_polarised_noise(channel: Channel, given: Channel, alone: bool, findings: Findings) -> Channel:
    """Levels are intensity's, and are not taken over. Its knee, hits and beam are, and a covariance."""
    own = _own_keys(given) | ({"depth": given.depth_p} if given.depth_p else {})
    own.pop("convention", None)
    inherited = {key: getattr(given, key) for key in _NOISE_MAPS}
    keys = dict.fromkeys((*NOISE_LEVELS, "noise_spectrum", "depth_p", "polarisation")) | inherited
    if own.keys() & {*NOISE_LEVELS, "hits"}:
        keys |= {"variance": None, "inverse_variance": None}
    keys |= own
    for key, role in _NOISE_MAPS.items():
        if keys[key] is not None:
            with findings.about(key):
                rows = covariance_of(
                    keys[key], role, (channel.splits or [channel.map])[0].convention, key in own, findings
                )
                if rows and (convention := _own_keys(given).get("convention")):
                    rows = replace(rows, convention=convention)
                keys[key] = rows or (
                    keys[key] if key in own or key == "hits" else _one_map(keys[key], alone, findings)
                )
    has_level = any(keys[key] is not None for key in NOISE_LEVELS)
    if "sigma0" in own and "hits" not in own and isinstance(keys["hits"], MapFile):
        findings.notice(f"{keys['hits'].file} has no QQ and UU, so intensity's hits serve each of Q and U")
    if alone and given.noise_spectrum is not None and "noise_spectrum" not in own:
        keys["noise_spectrum"] = _lone_spectrum(given, has_level or bool(channel.splits), findings)
    if not (has_level or keys["noise_spectrum"] is not None or channel.splits):
        raise InputError(
            "its Q and U have no noise; give depth_p, a variance with QQ and UU columns, or "
            "polarisation = { variance = ... }. Or set polarisation = false"
        )
    if "hits" not in own and (keys["variance"] is not None or keys["inverse_variance"] is not None):
        keys["hits"] = None
    if not has_level or keys["noise_spectrum"] is not None:
        keys = {"knee_ell": None, "knee_slope": None} | keys
    return channel.replace(**keys, **{"fwhm_arcmin": None} if "beam" in own else {})


def _lone_spectrum(given: Channel, has_other_noise: bool, findings: Findings) -> Any:
    """A channel's noise_spectrum is intensity's. In a QU run it serves if nothing else does."""
    fate = "has no effect on Q and U" if has_other_noise else "is taken as that of Q and U"
    findings.notice(f"noise_spectrum is intensity's, and {fate}; for theirs, put it under `polarisation`")
    return None if has_other_noise else given.noise_spectrum


def _one_map(given: Any, alone: bool, findings: Findings) -> Any:
    """A single map of noise is intensity's, unless the run has none."""
    if not alone or is_for_intensity(given):
        return None
    what = (
        f"and its column {header_of(given, 'variance').column.name}"
        if isinstance(given, MapFile)
        else "which"
    )
    findings.notice(
        f"it is one map, {what} is taken as that of Q and of U; to confirm, put it under `polarisation`"
    )
    return given


def is_polarised(component: Component) -> bool:
    return (
        component.kind in _POLARISED_KINDS if component.polarisation is None else bool(component.polarisation)
    )


def _polarised_components(run: Run, findings: Findings) -> tuple[Component, ...] | None:
    found, known = [], len(findings.problems)
    for component in run.components:
        if is_polarised(component):
            with findings.about(f"component {component.name or component.kind!r}"):
                own = _own_keys(component)
                spectrum = own.pop("spectrum", None)
                if component.local and spectrum is not None:
                    raise InputError("a local component has no prior; leave out spectrum")
                if run.stokes == "QU" and spectrum is None and component.spectrum is not None:
                    findings.notice(
                        "`spectrum` is intensity's; for EE and BB give polarisation = { spectrum = ... }"
                    )
                changed = component.replace(**own, spectrum=None, polarisation=None)
                found.append(changed.model_copy(update={"spectrum": spectrum}))
    if run.components and not found:
        if len(findings.problems) == known:
            findings.problem("no component is polarised; add one that is, or set polarisation = true on one")
        return None
    if run.stokes == "QU" and (run.prior or run.subtract != "none"):
        findings.notice("[prior] and `subtract` are for intensity, and have no effect on Q and U")
    return tuple(found)
