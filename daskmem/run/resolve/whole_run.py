"""The whole run, and the checks that span channels and components."""

import numpy as np

from daskmem.base.errors import Findings
from daskmem.kernels.local.needlets import reach_of
from daskmem.kernels.local.zones import DIVISIONS
from daskmem.kernels.per_mode.prior_fit import Block
from daskmem.kernels.sphere.spin import PARTS
from daskmem.run.component_keys import Component
from daskmem.run.model import Run
from daskmem.run.resolve.channels import open_sources, resolve_channel, trimmed
from daskmem.run.resolve.components import fields_of
from daskmem.run.resolve.coupled import check_coupled
from daskmem.run.resolve.deprojection import deprojections
from daskmem.run.resolve.grids import in_run_frame, with_nsides
from daskmem.run.resolve.local_priors import check_seen, without_unused_keys
from daskmem.run.resolve.maps import common_frame
from daskmem.run.resolve.masks import in_frame, open_masks, turned
from daskmem.run.resolve.names import check_distinct
from daskmem.run.resolve.priors import fitted_blocks, given_covariance, given_spectra
from daskmem.run.schema import suggestion
from daskmem.run.table_keys import Local
from daskmem.run.values import SourceHoles
from daskmem.sky.beams import gaussian_beam, map_window
from daskmem.sky.fields import GALACTIC, Field, mixing_row, separability
from daskmem.sky.laws import CMB, Tabulated
from daskmem.stages.job import ChannelModel, Job, Resampling

_RESIDUAL_NSIDE = 128
_UNFADED = 0.1  # a window
_OUTPUT_GRID = ("nside", "fwhm_arcmin", "residual_nside")
_ENDINGS = ("p", "EE", "BB", "TE", "TB", "EB", "EE_response", "BB_response")  # of polarisation's files


def resolve_channels(run: Run, findings: Findings, spin: int = 0) -> tuple[list[ChannelModel], str]:
    """Those that have no problem, and the frame that they are in."""
    shared, sources, masks, resolved = open_masks(run.mask, run.ordering, findings, spin), [], [], []
    for channel in run.channels:
        with findings.about(f"channel {channel.name!r}"):
            sources.append(open_sources(channel, channel.ordering or run.ordering, findings))
            masks.append(open_masks(channel.mask, channel.ordering or run.ordering, findings, spin))
    sources = with_nsides(sources, run.lmax)
    nsides = {c.name: own["map"].nside for c, own in zip(run.channels, sources, strict=True) if "map" in own}
    framed = [source for own in sources for source in own.values() if source.frame]
    if not framed:
        framed = [mask for own in (shared, *masks) for mask in own if not isinstance(mask, SourceHoles)]
    frame = run.frame or common_frame(None, framed, findings)
    for_all = in_frame(shared, frame, min(nsides.values(), default=1), findings)
    for channel, maps, own in zip(run.channels, sources, masks, strict=True):
        with findings.about(f"channel {channel.name!r}"):
            maps, own_frame = in_run_frame(maps, run.frame or "", findings)
            nside, own_frame = nsides.get(channel.name, 1), own_frame or frame
            native = in_frame(own, own_frame, nside, findings)
            cuts = for_all + (native if own_frame == frame else turned(native, own_frame, frame, nside))
            if found := resolve_channel(
                channel, maps, run.lmax, spin, run.pixel_window, (cuts, native), findings
            ):
                resolved.append(found)
    check_distinct("channel", [channel.name for channel in run.channels], findings)
    _check_lmax(run.lmax, nsides, findings)
    return resolved, frame


def resolve_job(
    run: Run,
    channels: list[ChannelModel],
    frame: str,
    findings: Findings,
    spin: int = 0,
    intensity: Job | None = None,
) -> Job | None:
    """None if there is any problem. Polarisation's maps are on the grid and beam of `intensity`'s."""
    if intensity:
        run = run.model_copy(
            update={"output": run.output.replace(**{key: getattr(intensity, key) for key in _OUTPUT_GRID})}
        )
    known = len(findings.problems)
    run = (
        run if run.components else run.model_copy(update={"components": (Component(kind="cmb", local=True),)})
    )
    run = without_unused_keys(run, spin, findings)
    fields, prior, free = _fields_and_prior(run, channels, spin, findings)
    local_names = {component.name or component.kind for component in run.components if component.local}
    local = tuple(i for i, field in enumerate(fields) if field.name in local_names)
    _check_local(run, [fields[i].name for i in local if i not in free], findings)
    fields_whole = len(findings.problems) == known
    local_priors = run.solver.priors == "local" and len(local) < len(fields)
    free = [i for i in free if i in local or not local_priors]
    names = [f.name for f in fields] + [f.parameter_name for f in fields if f.order == 1]
    names += [f"{f.name}_{key}" for f in fields if local_priors for key in f.law.parameters]
    endings = ("response", *["car"] * bool(run.output.car), *(_ENDINGS if "Q" in run.stokes else ()))
    check_distinct("component", names + [f"{name}_{end}" for name in set(names) for end in endings], findings)
    for field in (fields[i] for i in free if fields[i].kind == "ksz" and fields_whole):
        findings.problem(
            f"component {field.name!r}: kinetic SZ has the CMB's frequency spectrum, "
            f"so only a prior can tell them apart; give it a `spectrum`, or leave it out"
        )
    free = [i for i in free if fields[i].kind != "ksz"]
    if len(free) > len(run.channels) and fields_whole:
        findings.problem(
            f"there are more free fields ({len(free)}: {', '.join(fields[i].name for i in free)}) than "
            f"channels "
            f"({len(run.channels)}); lower an expansion, drop a component, or give one a `spectrum`"
        )
    if run.solver.coupled_iterations:
        check_coupled(run, findings)
    if len(channels) < len(run.channels) or not fields:
        return None

    mixing = _mixing(fields, channels, findings)
    if local_priors:
        check_seen(fields, mixing, findings)
    if 0 < len(free) <= len(channels) and fields_whole and (lost := separability(mixing[:, free])[1]):
        findings.problem(
            f"{' and '.join(fields[free[i]].name for i in lost)}: degenerate in these channels, which cannot "
            "tell their frequency spectra apart or see them; drop one, or give it a `spectrum`"
        )
    if findings.problems:
        return None

    finest = max(channel.nside for channel in channels)
    residual_nside = run.output.residual_nside or min(finest, _RESIDUAL_NSIDE)
    models = trimmed(channels, len(local) < len(fields) and not local_priors, residual_nside)
    windows = np.stack([model.window for model in models], axis=1)
    if (local or local_priors) and reach_of(windows) < 2:
        findings.problem("no channel's beam reaches l = 2, so there is nothing to clean; check the beams")
        return None
    deprojected = deprojections(run, models, spin, findings)
    nside = run.output.nside or finest
    fwhm = min(m.fwhm_arcmin for m in models) if run.output.fwhm_arcmin is None else run.output.fwhm_arcmin
    beam = gaussian_beam(fwhm, run.lmax)
    if run.lmax >= 3 * nside and beam[3 * nside] > 0.1:
        findings.notice(f"output: nside = {nside} is too coarse for lmax and fwhm_arcmin, so the maps alias")
    if spin and (coarse := [m.name for m in models if np.any(m.window[2 * m.nside + 1 :] > _UNFADED)]):
        findings.notice(
            f"above l = 2 nside the pixels of channels {', '.join(coarse)} turn E into B, which can outweigh "
            "lensing; use BB only below that, or give finer maps"
        )
    if run.subtract != "none" and (local_priors or any(field.order for field in fields)):
        findings.notice(f'subtract = "{run.subtract}" removes the zero level, which biases parameter maps')
    return Job(
        spin=spin,
        suffix="_p" if spin and "I" in run.stokes else "",
        lmax=run.lmax,
        channels=models,
        fields=tuple(fields),
        mixing=mixing,
        given_prior=prior,
        blocks=fitted_blocks(fields, free, spin),
        cut_sky_blocks=() if local_priors else _cut_sky_blocks(fields, free, mixing, spin),
        fitted_parameters=tuple(
            dict.fromkeys((c.name or c.kind, parameter) for c in run.components for parameter in c.fit)
        ),
        unbiased=run.output.unbiased and len(local) < len(fields),
        local=local,
        local_priors=local_priors,
        doubts={c.name or c.kind: c.doubt for c in run.components if c.doubt},
        variance_from_splits=frozenset(m.name for m in models if m.maps.noise_form == "splits"),
        deprojected=deprojected,
        peaks=run.local.bands,
        zones=run.local.zones or DIVISIONS[spin].zones,
        cmb_mixing=np.array([CMB().reading(c.band, c.unit) for c in channels]),
        fit_gains=(run.calibration or ("fit" if local else "given")) == "fit",
        doubts_gains=run.calibration == "fit",
        mends_channels=run.calibration != "given",
        fit_angles="Q" in run.stokes and run.angles == "fit",
        smooth_fill=(run.fill or ("smooth" if local or local_priors else "zero")) == "smooth",
        subtract=run.subtract,
        method=run.solver.method,
        alpha=None if run.solver.alpha == "evidence" else float(run.solver.alpha),
        per_mode_weights=run.solver.weights == "per-mode",
        coupled_iterations=run.solver.coupled_iterations,
        coupled_tolerance=run.solver.coupled_tolerance,
        nside=nside,
        fwhm_arcmin=fwhm,
        output_window=map_window(fwhm, nside if run.pixel_window else None, run.lmax, spin),
        residual_nside=residual_nside,
        frame=frame or (intensity.frame if intensity else ""),
        resampling=Resampling(run.lmax, run.pixel_window),
        mapped=frozenset(field.name for field in fields),
    )


def _check_local(run: Run, with_prior: list[str], findings: Findings) -> None:
    if with_prior:
        findings.problem(
            f"prior: {', '.join(with_prior)} is local, and so has no prior; leave it out of `fields`"
        )
    if not any(component.local for component in run.components):
        if run.local != Local():
            findings.notice("[local] has no effect, as no component has local = true")
    elif len(run.channels) < 2:
        findings.problem(
            "a local component needs at least two channels; a run with no [[component]] is the local CMB"
        )
    elif run.solver.coupled_iterations:
        findings.problem(
            "coupled_iterations refines a model of all components, so none may be local; set it to 0. "
            'Beside a cut, fill = "smooth" does its work'
        )


def _cut_sky_blocks(fields: list[Field], free: list[int], mixing: np.ndarray, spin: int) -> tuple[Block, ...]:
    """A Galactic prior given for the whole sky is far too bright for the part outside a cut, and
    subtracting it would bias every spectrum. So those fields are fitted there, if the channels allow."""
    wanted = sorted({*free, *(i for i, field in enumerate(fields) if field.kind in GALACTIC)})
    if wanted == free or len(wanted) > len(mixing) or separability(mixing[:, wanted])[1]:
        return ()
    return fitted_blocks(fields, wanted, spin)


def _fields_and_prior(
    run: Run, channels: list[ChannelModel], spin: int, findings: Findings
) -> tuple[list[Field], np.ndarray, list[int]]:
    """The fields, their given covariance (part, l, field, field), and the indices of those that have none."""
    fields: list[Field] = []
    spectra: dict[int, np.ndarray] = {}
    for component in run.components:
        with findings.about(f"component {component.name or component.kind!r}"):
            index = len(fields)
            fields += fields_of(component, channels)
            for name in (component.responses or {}).keys() - (names := [c.name for c in run.channels]):
                findings.problem(f"responses: there is no channel {name!r}; {suggestion(name, names)}")
            with findings.about("spectrum"):
                if component.spectrum is not None:
                    spectra[index] = given_spectra(
                        component.spectrum, fields[index], run.lmax, spin, findings
                    )
    prior, fixed = np.zeros((len(PARTS[spin]), run.lmax + 1, len(fields), len(fields))), set(spectra)
    for index, spectrum in spectra.items():
        prior[..., index, index] = spectrum
    with findings.about("prior"):
        if run.prior:
            indices, covariance = given_covariance(run.prior, fields, run.lmax, findings)
            for index in fixed.intersection(indices):
                findings.problem(f"{fields[index].name} also has a `spectrum`; keep one of the two")
            rows, columns = np.ix_(indices, indices)
            prior[..., rows, columns] = covariance
            fixed.update(indices)
    return fields, prior, [i for i in range(len(fields)) if i not in fixed]


def _mixing(fields: list[Field], channels: list[ChannelModel], findings: Findings) -> np.ndarray:
    mixing = np.ones((len(channels), len(fields)))
    for row, channel in zip(mixing, channels, strict=True):
        with findings.about(f"channel {channel.name!r}"), np.errstate(all="ignore"):
            values = mixing_row(fields, channel.band, channel.unit, channel.name)
            for i in np.flatnonzero(~np.isfinite(values)):
                findings.problem(
                    f"the spectral law of {fields[i].name} is not finite here; check its parameters"
                )
            row[:] = np.nan_to_num(values, posinf=0, neginf=0)
    for field in fields:
        if isinstance(law := field.law, Tabulated):
            outside = [c.name for c in channels if not law.ghz[0] <= c.band.centre_ghz <= law.ghz[-1]]
            if len(outside) == len(channels):
                findings.problem(
                    f"component {field.name!r}: its table covers {law.ghz[0]:g} to {law.ghz[-1]:g} GHz, "
                    "where no channel is; if those are not GHz, head the column with their unit: frequency_Hz"
                )
            elif outside:
                findings.notice(
                    f"component {field.name!r}: its table covers {law.ghz[0]:g} to {law.ghz[-1]:g} GHz, "
                    f"and is taken as zero outside, where channels {', '.join(outside)} are"
                )
    return mixing


def _check_lmax(lmax: int, nsides: dict[str, int], findings: Findings) -> None:
    if nsides and lmax >= 3 * (nside := max(nsides.values())):
        findings.problem(f"lmax = {lmax} is too high for maps of nside {nside}; the most is {3 * nside - 1}")
    elif coarse := ", ".join(name for name, nside in nsides.items() if lmax >= 3 * nside):
        findings.notice(f"channels {coarse} have no weight from l = 3 nside on, which is below lmax = {lmax}")
