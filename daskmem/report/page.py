"""Putting the page together: a chapter for intensity, one for polarisation, or both."""

import json
from pathlib import Path

import jinja2

from daskmem.engine.runner import Runner
from daskmem.io.store.lock import Lease
from daskmem.io.store.ownership import REPORT_NAME, has_our_report, set_aside
from daskmem.report import science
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
        chapters.append(Chapter(result, part, images).content())
        remarks += [remark] if remark and remark not in remarks else []
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    settings = json.dumps(result._run["settings"], indent=2, ensure_ascii=False)
    page = template.generate(
        tensors=science.tensors(result),
        bandpowers=list(science.bandpowers(result)),
        not_for_r=NOT_FOR_R,
        run=result._run,
        result=result,
        chapters=chapters,
        remarks=remarks,
        settings=settings,
    )
    if (out := result._store.out).exists(REPORT_NAME) and not has_our_report(out):
        set_aside(out, REPORT_NAME)
    with out.writing(REPORT_NAME) as file:
        for piece in page:
            file.write(piece.encode(errors="backslashreplace"))
        lease.confirm()
