"""What a run with local priors has to warn of."""

from daskmem.base.errors import Findings
from daskmem.stages.priors.errors import coarse_fwhm, prior_errors
from daskmem.stages.stage import Fitting


def diagnose_priors(context: Fitting, findings: Findings) -> None:
    if not context.has(prior_errors):
        return
    summary = prior_errors(context).summary
    poor, beam = (
        dict(summary["poor"]),
        f"At {coarse_fwhm(context.job):.3g} arcmin, on the faint or the whole sky,",
    )
    for name, members in summary["sums"].items():
        ratios = {field: poor.pop(field) for field in members if field in poor}
        findings.notice(
            f"these channels cannot tell {_listed(list(members))} apart. {beam} {_errors(ratios)}. "
            f"Use their sum, {name!r}, or add channels"
        )
    if poor:
        findings.notice(f"these channels measure {_listed(list(poor))} poorly. {beam} {_errors(poor)}")


def _errors(ratios: dict[str, float]) -> str:
    sizes = [f"{ratio:.2g}" if ratio < 10 else "over 10" for ratio in ratios.values()]
    return f"the error of {_listed(list(ratios))} may be {_listed(sizes)} times the map's own rms"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
