"""Putting the page together: the answer first, and then a chapter of diagnostics for each spin."""

import json
from pathlib import Path

import jinja2

from daskmem.engine.runner import Runner
from daskmem.io.store.lock import Lease
from daskmem.io.store.ownership import REPORT_NAME, has_our_report, set_aside
from daskmem.report import answer, science
from daskmem.report.chapter import Chapter
from daskmem.report.images import image_tasks, truth_maps
from daskmem.result.result import Result
from daskmem.stages.outputs.tables import NOT_FOR_R


def write_page(result: Result, runner: Runner, lease: Lease) -> None:
    chapters, remarks = [], []
    for part in result._spins:
        truth, remark = truth_maps(result, part)
        tasks = image_tasks(result, part, truth)
        images = dict(zip(tasks, runner.compute("report", list(tasks.values())), strict=True))
        chapters.append(Chapter(result, part, images))
        remarks += [remark] if remark and remark not in remarks else []
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    bandpowers = list(science.bandpowers(result))
    spectra = bandpowers or [picture for own in chapters for picture in own.spectra(leading=True)]
    settings = json.dumps(result._run["settings"], indent=2, ensure_ascii=False)
    page = environment.get_template("page.html").generate(
        lead=[picture for own in chapters for picture in answer.lead(own, own is chapters[0])],
        trust=[row for own in chapters for row in answer.trust_rows(own)],
        tensors=science.tensors(result),
        spectra=spectra,
        has_bandpowers=bool(bandpowers),
        not_for_r=NOT_FOR_R,
        run=result._run,
        result=result,
        chapters=[own.content() for own in chapters],
        remarks=remarks,
        settings=settings,
    )
    if (out := result._store.out).exists(REPORT_NAME) and not has_our_report(out):
        set_aside(out, REPORT_NAME)
    with out.writing(REPORT_NAME) as file:
        for piece in page:
            file.write(piece.encode(errors="backslashreplace"))
        lease.confirm()
