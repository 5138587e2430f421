"""Fitting the components' sky-wide parameters."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from daskmem.engine import Product, in_one_task
from daskmem.io.store.arrays import StoredArray
from daskmem.io.store.layout import whole
from daskmem.kernels.linear import prior_factor
from daskmem.kernels.per_mode.parameter_fit import Data, Unknown, fit_parameters
from daskmem.kernels.spectra.estimates import signal_spectra
from daskmem.sky.fields import ChannelBand, Field, with_parameters
from daskmem.stages.channels.alm import cross_spectra
from daskmem.stages.channels.map_set import DATA
from daskmem.stages.channels.stored import StoredChannel, stored_channels
from daskmem.stages.local.calibration import gain_errors, gains
from daskmem.stages.noise.splits import shared_noise
from daskmem.stages.priors.fit import fitted_laws
from daskmem.stages.regrid import at_centres
from daskmem.stages.spectra.cross_spectra import CrossSpectra
from daskmem.stages.stage import Context, Fitting, stage, view

_REACH = 4  # spreads from its start, beyond which a field has become some other emission
_SAMPLE_NSIDE = 64


_SPECTRA = cross_spectra(DATA)
_NEEDS = _SPECTRA, shared_noise, gains, gain_errors, stored_channels


@stage("fit", "spectral_fit", *_NEEDS, when="fitted_parameters")
def spectral_fit(context: Fitting) -> list[Product]:
    """mixing (channel, field) with only the large gains. The summary has the parameters' `values`.

    Polarisation's are measured on E, and serve B too.
    """
    job, noise = context.job, shared_noise(context)
    # A component whose parameter is fitted is free whatever its prior, which is for the given value.
    moved = {component for component, _ in job.fitted_parameters}
    in_blocks = {index for block in job.blocks for index in block.fields}
    free = [i for i, field in enumerate(job.fields) if i in in_blocks or field.component in moved]
    fixed = job.given_prior[0].copy()
    fixed[:, free] = fixed[:, :, free] = 0
    doubt = gain_errors(context, job.doubts_gains)
    data = Data(np.empty(0), noise.power, job.windows, prior_factor(fixed), free, 1, doubt)
    channels = [ChannelBand(c.band, c.unit, c.name, c.gain) for c in job.channels]
    inputs = _SPECTRA(context.parts[0]), data, noise.white, gains(context), channels, job.fields
    layouts = {"mixing": whole(channel=len(channels), field=len(job.fields))}
    return [
        context.product(
            "",
            in_one_task,
            layouts,
            _fit,
            *inputs,
            job.fitted_parameters,
            stored_channels(context),
            job.shared,
        )
    ]


@view(spectral_fit, fitted_laws, gains)
def fitted_mixing(context: Fitting) -> np.ndarray:
    """(channel, field), with the parameters and the gains as fitted."""
    if context.has(fitted_laws):
        return fitted_laws(context)["mixing"][:]
    mixing = spectral_fit(context)["mixing"][:] if context.has(spectral_fit) else context.job.mixing
    return mixing * gains(context)[:, None]


@view(spectral_fit, fitted_laws)
def fitted_parameters(context: Context) -> dict[str, dict[str, Any]]:
    """Each one's value and sigma, and whether it was measured. Under local priors sigma is its doubt."""
    if context.has(fitted_laws):
        laws = fitted_laws(context).summary
        return {
            f"{name}.{key}": {"value": value, "sigma": laws["doubts"][name][key], "measured": True}
            for name, means in laws["means"].items()
            for key, value in means.items()
        }
    return spectral_fit(context).summary["values"] if context.has(spectral_fit) else {}


def _fit(
    measured: CrossSpectra,
    data: Data,
    white: np.ndarray,
    gain: np.ndarray,
    channels: list[ChannelBand],
    fields: Sequence[Field],
    parameters: Sequence[tuple[str, str]],
    stored: list[StoredChannel],
    shared: list[int],
) -> dict[str, Any]:
    coupling, names = measured.coupling(), [".".join(pair) for pair in parameters]
    spectra = signal_spectra(measured.values(), data.noise, white, coupling)
    data = replace(data, spectra=spectra, sky_fraction=coupling.sky_fraction)
    at_start = np.array([channel.row(fields) for channel in channels])
    # Each field is traced by the channel in which it is the largest part of the whole.
    whole_power = np.einsum("lcc->c", measured.stored["TT"][2:32])
    tracers = np.argmax((at_start**2 / (whole_power[:, None] + 1e-300))[shared], axis=0)
    noisiness = np.ones((len(fields), len(channels)))
    noisiness[:, shared] = _noisiness([stored[number] for number in shared])[tracers]
    unknowns = [_unknown(fields, noisiness, *pair) for pair in parameters]

    def mixing(values: np.ndarray) -> np.ndarray:
        """Of the fields, and then of a first moment in each parameter."""
        moved = with_parameters(fields, dict(zip(names, values.tolist(), strict=True)))
        moved += [
            replace(moved[unknown.amplitude], parameter=name, order=1)
            for unknown, (_, name) in zip(unknowns, parameters, strict=True)
        ]
        return np.array([channel.row(moved) for channel in channels])

    def with_gains(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = mixing(values) * gain[:, None]
        return both[:, : len(fields)], both[:, len(fields) :]

    found = fit_parameters(data, with_gains, unknowns)
    entries = zip(*(column.tolist() for column in found[:3]), strict=True)
    values = [dict(zip(("value", "sigma", "measured"), entry, strict=True)) for entry in entries]
    return {
        "mixing": mixing(found.value)[:, : len(fields)],
        "values": dict(zip(names, values, strict=True)),
        "ran_off": [name for name, ran in zip(names, found.ran_off, strict=True) if ran],
        "converged": found.converged,
    }


def _noisiness(channels: list[StoredChannel]) -> np.ndarray:
    """(channel, other): the other's noise under this one's power and the taper, over an even sky's."""
    nside = min(_SAMPLE_NSIDE, *(channel.nside for channel in channels))

    def sampled(array: StoredArray | float | None) -> np.ndarray:
        return (
            at_centres(array, nside, (0, 12 * nside**2)).astype(float)
            if isinstance(array, StoredArray)
            else np.ones(12 * nside**2)
        )

    taper = np.min([c.taper.at_centres(nside, (0, 12 * nside**2)) for c in channels], axis=0) ** 2
    seen, taper = taper > 0, taper[taper > 0]
    skies = np.array([np.atleast_2d(sampled(channel.sky))[:, seen] for channel in channels])
    power = np.sum((skies - np.average(skies, axis=2, weights=taper)[:, :, None]) ** 2, axis=1) + 1e-100
    variance = 1 / np.array([sampled(channel.weight)[seen] for channel in channels])
    return (
        (power * taper**2)
        @ variance.T
        / np.outer(power @ taper, variance @ taper)
        * taper.sum() ** 2
        / (taper @ taper)
    )


def _unknown(fields: Sequence[Field], noisiness: np.ndarray, component: str, name: str) -> Unknown:
    own = {
        (field.parameter, field.order): i for i, field in enumerate(fields) if field.component == component
    }
    law = fields[own["", 0]].law
    start, (_, spread, (low, high)) = float(getattr(law, name)), astuple(law.parameters[name])
    limits = max(low, start - _REACH * spread), min(high, start + _REACH * spread)
    return Unknown(start, spread, limits, own["", 0], own.get((name, 1)), noisiness[own["", 0]])
