"""What the command prints. Users' text goes in as Text, so that it is never read as markup."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from daskmem.checking import Checked
from daskmem.engine.plan import format_bytes
from daskmem.result import Result, fitted_text
from daskmem.sky.fields import separability
from daskmem.stages.budget import memory_needed
from daskmem.stages.outputs.export import PER_MODE_LABEL


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    table = Table(*headings, box=None, header_style="bold", padding=(0, 2, 0, 0))
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table, "")


def _print_facts(facts: dict[str, str]) -> None:
    for name, value in facts.items():
        print(f"{name:<18} {value}")


def print_check(checked: Checked) -> None:
    job, plan = checked.job, checked.plan
    rows = []
    for c in job.channels:
        seen = checked.scans[c.name]["seen"] / (12 * c.nside**2)
        rows.append(
            [
                c.name,
                f"{c.frequency_ghz:g}",
                str(c.nside),
                str(c.unit),
                f"{c.fwhm_arcmin:.4g}'",
                c.maps.noise_form
                + ", splits" * (c.maps.second is not None and c.maps.noise_form != "splits"),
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
            "none: local" if i in job.local else "fitted" if i in free else "given",
        ]
        for i, f in enumerate(job.fields)
    ]
    _print_table(["field", "unit", "at", "prior"], rows)
    conditioning = (
        f"{separability(job.mixing[:, free])[0]:.3g}, of the free fields' mixing matrix"
        if free
        else "no free fields"
    )
    layout = f"{plan.workers} workers, {'split' if plan.split else 'whole'} transforms"
    _print_facts(
        {
            "condition number": conditioning,
            "output": f"nside {job.nside}, lmax {job.lmax}, {job.fwhm_arcmin:.4g} arcmin",
            "memory needed": f"{format_bytes(memory_needed(job, plan, report=True))} ({layout})",
            "disk needed": format_bytes(checked.disk_bytes),
        }
    )
    print("No problems found.")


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
    facts = {}
    for name in result.local:
        facts[f"local {name}"] = (
            f"rms error {result.map_error(name):.3g} {result.unit(name)} over the seen sky; "
            f"{run['local']['fields'][name]['trusted_fraction']:.1%} of the sky is trusted"
        )
    if result._has_model:
        facts["chi^2 per mode"] = f"{result.chi2_per_mode:.4g} ({run['chi2_expected']:.4g} expected)"
        facts |= {"alpha": f"{result.alpha:.4g}", "unconverged modes": str(result.unconverged)}
    if coupled := run["coupled"]:
        state = "converged" if coupled["converged"] else "stopped at the limit"
        facts["coupled solve"] = (
            f"{len(coupled['gradient']) - 1} iterations, {state}; "
            f"gradient down to {coupled['gradient'][-1]:.2g}"
        )
        facts["note"] = f"spectra, errors, residuals and chi^2 are those {PER_MODE_LABEL}"
    elif run["filled"]:
        facts["note"] = "the cut was filled: the maps hold no data in it, and are worse than stated beside it"
    elif run["sky_fraction"] < 1:
        facts["note"] = (
            "near a cut the maps are far worse than their stated error; see fill and coupled_iterations"
        )
    facts["maps"] = f"{result.folder}/maps: {', '.join(result.fields + result.parameters)}"
    facts["spectra"] = f"{result.folder}/spectra"
    if run["splits"]:
        facts["half-differences"] = f"{result.folder}/half_differences"
    if result.local:
        facts["error maps"] = f"{result.folder}/errors, with masks in {result.folder}/confidence"
    facts["store"] = result._store.root.address
    if with_report:
        facts["report"] = f"{result.folder}/report.html"
    _print_facts(facts)
