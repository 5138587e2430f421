"""Which fields are made into maps, and on which grids."""

from dataclasses import replace

from daskmem.base.errors import Findings
from daskmem.io.maps.car_header import read_template
from daskmem.io.maps.frames import NAMES
from daskmem.run.schema import suggestion
from daskmem.run.values import TemplateFile
from daskmem.sky.beams import gaussian_beam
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


def with_car_output(jobs: list[Job], given: TemplateFile | None, findings: Findings) -> list[Job]:
    template, job = None, jobs[0]
    with findings.about("output: car"):
        template = given and read_template(given.file, given.extension, given.frame)
    if not (template and given):
        return jobs
    if template.frame not in NAMES:
        findings.problem(
            f'output: car: {given.file} is in an unknown frame; write {{ file = ..., frame = "C" }}'
        )
    elif not job.frame:
        findings.notice(
            f"output: car: the maps state no frame, so they are taken to be {NAMES[template.frame]} like "
            f"{given.file}; set the run's `frame` to be sure"
        )
    if job.lmax > template.grid.top and gaussian_beam(job.fwhm_arcmin, job.lmax)[template.grid.top + 1] > 0.1:
        findings.notice(
            f"output: car: {given.file} is too coarse for lmax and fwhm_arcmin, so its maps alias"
        )
    return [replace(own, car=template) for own in jobs]
