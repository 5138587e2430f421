"""What a finished run has to say of its channels, from their comparison with each other."""

import math
from typing import Any

from daskmem.base.errors import Findings
from daskmem.stages.agreement.table import agreement
from daskmem.stages.checks.retention import retention
from daskmem.stages.checks.splits import sky_in_splits
from daskmem.stages.job import ChannelModel
from daskmem.stages.local.calibration import fitted_gains
from daskmem.stages.stage import Fitting

_OUTCOMES = {
    "left out": "is left out",
    "gain fitted": "is used with a fitted gain",
    "kept": "is used as it is, and may spoil the result",
}
_FAR_TURNED = 10  # degrees
_OVERSTATED, _UNDERSTATED = 0.4, 4  # the noise power that a channel shows, over the stated one


def agreement_rows(context: Fitting) -> list[dict[str, Any]]:
    """The table of agreement, with each channel's name and what was done with it."""
    if not context.has(agreement):
        return []
    rows, late = agreement(context).summary["channels"], retention(context).summary["causes"]
    found = []
    for i, (channel, row) in enumerate(zip(context.job.channels, rows, strict=True)):
        is_mended = row["action"] == "doubt gains" and _is_fitted(context, i, abs(row["gain"] - 1))
        cause = late[i] if is_mended else row["cause"] or late[i]
        found.append(row | {"name": channel.name, "action": _action(channel), "cause": cause})
    return found


def _is_fitted(context: Fitting, channel: int, error: float) -> bool:
    """Whether the fit of all the gains measures this one well enough to take out such an `error`."""
    fit = fitted_gains(context).summary if context.has(fitted_gains) else None
    return bool(fit and fit["measured"][channel] and fit["sigma"][channel] < error / 4)


def _action(channel: ChannelModel) -> str:
    return "left out" if channel.is_left_out else "kept" if channel.gain == 1 else "gain fitted"


def diagnose_channels(context: Fitting, findings: Findings) -> None:
    rows = agreement_rows(context)
    for row in (row for row in rows if row["cause"]):
        findings.notice(f"channel {row['name']!r} {_OUTCOMES[row['action']]}: {row['cause']}")
    if rows:
        stated = [row for row, has_splits in zip(rows, context.job.split, strict=True) if not has_splits]
        _notice_noise([row for row in stated if not row["cause"]], context.job.spin, findings)
        _notice_shortfall(context, findings)
        _notice_loss(context, findings)
        _notice_turns(context.job.channels, findings)
        if uneven := retention(context).summary["uneven"]:
            findings.notice(
                f"on the faintest sky the CMB has only {uneven:.2g} of the power that it has elsewhere, so "
                "its spectrum is too low. Were the maps apodised, or weighted? Give the originals"
            )
    if context.has(sky_in_splits):
        _notice_splits(context, findings)


def _listed(figures: dict[str, float]) -> str:
    return ", ".join(f"{name!r} ({figure:.2g})" for name, figure in figures.items())


def _notice_noise(rows: list[dict[str, Any]], spin: int, findings: Findings) -> None:
    if low := {row["name"]: row["noise"] for row in rows if (row["most_noise"] or 1) < _OVERSTATED}:
        findings.notice(
            f"the stated noise is too high: channels {_listed(low)} show only these shares of its power, so "
            "spectra come out too low or negative. Check its unit and any knee, that a variance is not an "
            "rms, and that it is not that of one split"
        )
    # Point sources and the CIB are nearly white too, so in intensity only the CMB's channels are judged.
    rows = [row for row in rows if spin or (row["gain_sigma"] or 1) < 0.1]
    if high := {row["name"]: row["white_noise"] for row in rows if (row["white_noise"] or 1) > _UNDERSTATED}:
        findings.notice(
            f"the stated noise is too low: channels {_listed(high)} show at least so many times its power, "
            "so spectra come out too high and errors too small. Check its unit and its level"
        )


def _notice_turns(channels: tuple[ChannelModel, ...], findings: Findings) -> None:
    if turned := {
        c.name: math.degrees(c.angle) for c in channels if abs(math.degrees(c.angle)) > _FAR_TURNED
    }:
        findings.notice(
            f"channels {_listed(turned)} were turned back by so many degrees, which is more than any "
            "instrument's error; check their conventions"
        )


def _notice_shortfall(context: Fitting, findings: Findings) -> None:
    if not (found := retention(context).summary["shortfall"]):
        return
    shares = {context.job.channel_names[channel]: share for channel, share in found["shares"]}
    findings.notice(
        f"channels {_listed(shares)} lack the large scales: near l = {found['ell']:.0f} they hold only these "
        "shares of the power that the others imply, so the result may lack them too. If a survey's maps were "
        "filtered, give each of them its `transfer`"
    )


def _notice_loss(context: Fitting, findings: Findings) -> None:
    if not (loss := retention(context).summary["loss"]):
        return
    job, blame = context.job, "Check the channels' beams and units"
    if loss["blamed"]:
        name, gain = job.channel_names[loss["blamed"][0]], loss["blamed"][1]
        blame = (
            f"Channel {name!r} agrees least there, at {gain:.3f} times the others; check its beam and gain"
        )
    findings.notice(
        f"near l = {loss['ell']:.0f} the cleaned map holds only {loss['retained']:.2f} of the CMB that the "
        f"best channels see: the weights cancel it, because the channels disagree. {blame}"
        + ("" if job.fit_gains else ', or set calibration = "fit"')
    )


def _notice_splits(context: Fitting, findings: Findings) -> None:
    names = [context.job.channel_names[number] for number in context.job.shared]
    shares = zip(names, sky_in_splits(context).summary["shares"], strict=True)
    if found := {name: share for name, share in shares if share}:
        findings.notice(
            f"the splits disagree: the half-differences of channels {_listed(found)} hold these shares of "
            "the sky, which is taken for noise and lost from the spectra. Give each channel's splits one "
            "unit, calibration, beam, frame and convention"
        )
