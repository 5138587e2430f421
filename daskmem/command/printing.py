"""What the command prints. Users' text goes in as Text, so that it is never read as markup."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from daskmem.api.checking import Checked
from daskmem.engine.plan import format_bytes
from daskmem.result.parts import Part
from daskmem.result.result import Result, fitted_text
from daskmem.sky.fields import separability
from daskmem.stages.budget import memory_needed
from daskmem.stages.job import Job
from daskmem.stages.outputs.tables import PER_MODE_LABEL


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    table = Table(*headings, box=None, header_style="bold", padding=(0, 2, 0, 0))
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table, "")


def _print_facts(facts: dict[str, str]) -> None:
    for name, value in facts.items():
        print(f"{name:<{max(18, *map(len, facts))}} {value}")


def print_check(checked: Checked) -> None:
    jobs, plan = checked.jobs, checked.plan
    for job in jobs:
        if jobs[-1].spin:
            print("Polarisation" if job.spin else "Intensity")
        _print_job(job)
    layout = f"{plan.workers} workers, {'blocked' if plan.blocked else 'whole'} transforms"
    _print_facts(
        {
            "output": f"nside {job.nside}, lmax {job.lmax}, {job.fwhm_arcmin:.4g} arcmin",
            "memory needed": f"{format_bytes(memory_needed(jobs, plan, report=True))} ({layout})",
            "disk needed": format_bytes(checked.disk_bytes),
        }
    )
    print("No problems found.")


def _local_prior(job: Job, field: str) -> str:
    laws = job.deprojected.get(field)
    return (
        f"none: local, and nulls {', '.join(laws.names)}" if laws else "none: local, and uses no other field"
    )


def _prior(job: Job, is_free: bool) -> str:
    return "fitted over the sky" if job.local_priors else "fitted" if is_free else "given"


def _print_job(job: Job) -> None:
    rows = []
    for c in job.channels:
        seen = job.scans[c.name]["seen"] / (12 * c.nside**2)
        rows.append(
            [
                c.name,
                f"{c.frequency_ghz:g}",
                str(c.nside),
                str(c.unit),
                f"{c.fwhm_arcmin:.4g}'",
                c.maps.noise_form + ", splits" * (c.maps.has_splits and c.maps.noise_form != "splits"),
                f"{seen:.1%}",
            ]
        )
    _print_table(["channel", "GHz", "nside", "unit", "beam", "noise", "seen"], rows)
    free = sorted(index for block in job.blocks for index in block.fields)
    rows = [
        [
            f.name,
            f.unit,
            f"{f.reference_ghz:g} GHz" if f.reference_ghz else "",
            _local_prior(job, f.name) if i in job.local else _prior(job, i in free),
        ]
        for i, f in enumerate(job.fields)
    ]
    _print_table(["field", "unit", "at", "prior"], rows)
    conditioning = (
        f"{separability(job.mixing[:, free])[0]:.3g}, of the free fields' mixing matrix"
        if free
        else "no free fields"
    )
    if not job.local_priors:
        _print_facts({"condition number": conditioning})


def _spin_facts(result: Result, part: Part) -> dict[str, str]:
    run, facts, of = part.described, {}, ", Q and U" if part.spin else ""
    for name in part.names("local"):
        facts[f"local {name}{of}"] = (
            f"rms error {result.map_error(name, part.stokes[0]):.3g} {result.unit(name)} over the seen sky; "
            f"{run['local']['fields'][name]['trusted_fraction']:.1%} of the sky is trusted"
        )
    for name in part.names("under_priors"):
        facts[f"{name}{of}"] = f"rms error {result.map_error(name, part.stokes[0]):.3g} {result.unit(name)}"
    for letter, fit in run["parts"].items() if part.has_model else ():
        end = f", {letter}" if part.spin else ""
        facts[f"chi^2 per mode{end}"] = f"{fit['chi2_per_mode']:.4g} ({fit['chi2_expected']:.4g} expected)"
        facts[f"alpha{end}"] = f"{fit['alpha']:.4g}"
    if coupled := run["coupled"]:
        state = "converged" if coupled["converged"] else "stopped at the limit"
        facts[f"coupled solve{of}"] = (
            f"{len(coupled['gradient']) - 1} iterations, {state}; "
            f"gradient down to {coupled['gradient'][-1]:.2g}"
        )
    return facts


def print_result(result: Result, with_report: bool) -> None:
    run = result._run
    rows = [
        [stage, "reused" if stage in run["reused"] else f"{s:.2f} s"] for stage, s in result.seconds.items()
    ]
    _print_table(["stage", "time"], [*rows, ["total", f"{sum(result.seconds.values()):.2f} s"]])
    if result.fitted:
        _print_table(
            ["fitted", "value"], [[name, fitted_text(entry)] for name, entry in result.fitted.items()]
        )
    runs = [part.described for part in result._spins]
    facts = {name: fact for part in result._spins for name, fact in _spin_facts(result, part).items()}
    if any(part.has_model for part in result._spins):
        facts["unconverged modes"] = str(result.unconverged)
    if run["coupled"]:
        facts["note"] = f"spectra, errors, residuals and chi^2 are those {PER_MODE_LABEL}"
    elif any(own["filled"] for own in runs):
        facts["note"] = "the cut was filled: the maps hold no data in it, and are worse than stated beside it"
    elif any(own["sky_fraction"] < 1 for own in runs):
        facts["note"] = (
            'near a cut the maps are far worse than their stated error; fill = "smooth" mends much of that'
        )
    sums = tuple(name for name in result.sums if {*result._terms(name)} <= {*result._mapped})
    facts["maps"] = f"{result.folder}/maps: {', '.join(result._mapped + sums + result.parameters) or 'none'}"
    facts["spectra"] = f"{result.folder}/spectra"
    if result._top.has("bandpowers"):
        facts["bandpowers"] = f"{result.folder}/bandpowers.fits"
    if run["splits"]:
        facts["half-differences"] = f"{result.folder}/half_differences"
    if result.local:
        facts["error maps"] = f"{result.folder}/errors, with masks in {result.folder}/confidence"
    elif any(own.get("local_priors") for own in runs):
        facts["error maps"] = f"{result.folder}/errors"
    facts["store"] = result._store.root.address
    if with_report:
        facts["report"] = f"{result.folder}/report.html"
    _print_facts(facts)
