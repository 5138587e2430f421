"""Which fields are made into maps."""

from dataclasses import replace

from daskmem.base.errors import Findings
from daskmem.run.schema import suggestion
from daskmem.stages.job import Job


def with_output_fields(jobs: list[Job], wanted: tuple[str, ...] | None, findings: Findings) -> list[Job]:
    """A parameter brings the two fields that it is made from. Intensity and polarisation share files."""
    if wanted is None:
        return jobs
    needs = {field.name: {field.name} for job in jobs for field in job.fields}
    for job in jobs:
        needs |= {f.parameter_name + job.suffix: {f.component, f.name} for f in job.mapped_parameters}
    for name in (name for name in wanted if name not in needs):
        findings.problem(f"output: fields: there is no {name!r}; {suggestion(name, list(needs))}")
    mapped = {field for name in wanted for field in needs.get(name, ())}
    return [replace(job, mapped=job.mapped & mapped) for job in jobs]
