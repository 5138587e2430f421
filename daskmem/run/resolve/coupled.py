"""What the coupled solve needs of a run."""

from daskmem.base.errors import Findings
from daskmem.run.channel_keys import NOISE_LEVELS
from daskmem.run.model import Run


def check_coupled(run: Run, findings: Findings) -> None:
    needs = "coupled_iterations needs noise that is independent from pixel to pixel, but channels"
    causes = {
        "were smoothed (smoothed_to_arcmin); use the unsmoothed maps": lambda c: (
            c.smoothed_to_arcmin is not None
        ),
        "were filtered (transfer); leave them out": lambda c: c.transfer is not None,
        "have coloured noise (a knee or a noise_spectrum); leave that out": lambda c: (
            c.knee_ell or c.noise_spectrum is not None
        ),
        "leave their noise to their splits, so it may be coloured; state a white one": lambda c: (
            c.noise_spectrum is None and all(getattr(c, key) is None for key in NOISE_LEVELS)
        ),
    }
    for cause, applies in causes.items():
        if names := ", ".join(channel.name for channel in run.channels if applies(channel)):
            findings.problem(f"{needs} {names} {cause}, or set it to 0")
    if run.output.unbiased:
        findings.problem("unbiased maps take no part of the coupled solve; set coupled_iterations to 0")


def can_be_coupled(run: Run) -> bool:
    """Whether a warning may advise it."""
    check_coupled(run, findings := Findings(quiet=True))
    return bool(run.components) and not (findings.problems or any(own.local for own in run.components))
