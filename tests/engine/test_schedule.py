"""The order of stages follows from their needs, and nothing can be read that is not among those."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from toy import ROOT

from daskmem.stages.pipeline import GOALS
from daskmem.stages.schedule import graphs_for, stages_behind
from daskmem.stages.stage import Context, MissingInput, stage, view

pytestmark = pytest.mark.quick


def declared(name, *needs, **options):
    return stage(name, name, *needs, **options)(lambda context: [])


def job(**keys):
    return SimpleNamespace(**{"spin": 0, "is_cut": False} | keys)


def names(graphs):
    return [[own.label for own in graph] for graph in graphs]


def test_independent_stages_share_a_graph_and_unused_ones_are_left_out():
    maps = declared("maps")
    cut = declared("cut", declared("only for the cut"), maps, when="is_cut")
    sky = view(cut, maps)(lambda context: None)
    goal = declared("solve", declared("alm", sky), declared("weights", sky))
    assert names(graphs_for([goal], [job()])) == [["maps"], ["alm", "weights"], ["solve"]]
    with_a_cut = [["maps", "only for the cut"], ["cut"], ["alm", "weights"], ["solve"]]
    assert names(graphs_for([goal], [job(), job(is_cut=True)])) == with_a_cut
    assert names(graphs_for([goal], [job(is_cut=True)], done={maps, cut})) == with_a_cut[2:]


def test_a_filler_waits_for_the_last_graph_before_it_is_needed():
    goal = declared("solve", declared("light", filler=True), declared("prior", declared("alm")))
    assert names(graphs_for([goal], [job()])) == [["alm"], ["prior", "light"], ["solve"]]


@given(st.data())
def test_every_stage_comes_once_and_after_its_needs(data):
    stages = [declared("0")]
    for number in range(1, 10):
        needs = data.draw(st.lists(st.sampled_from(stages), max_size=3))
        stages.append(declared(str(number), *needs, filler=data.draw(st.booleans())))
    graphs = graphs_for(stages[-2:], [job()])
    turns = {own: turn for turn, graph in enumerate(graphs) for own in graph}
    assert all(graphs) and sum(map(len, graphs)) == len(turns) and set(turns) == stages_behind(stages[-2:])
    assert all(turns[need] < turns[own] for own in turns for need in own.needs)


def test_an_input_that_is_undeclared_or_not_made_is_an_error():
    alm, context = declared("alm"), Context(job(), [job()], {"alm": "the product"})
    assert view(alm)(lambda own: alm(own))(context) == "the product"
    with pytest.raises(MissingInput, match="not among its needs"):
        view()(lambda own: alm(own))(context)
    with pytest.raises(MissingInput, match="not among its needs"):
        view()(lambda own: own.has(alm))(context)
    with pytest.raises(MissingInput, match="has not made 'polarisation/alm'"):
        alm(Context(job(spin=2), [job(spin=2)], context.sealed))


def test_the_manual_of_the_store_names_every_product():
    page = (ROOT / "docs/store.md").read_text(encoding="utf-8")
    kinds = {own.makes.split("/")[0] for own in stages_behind(GOALS)} - {""}
    assert len(kinds) > 30 and [kind for kind in kinds if f"`{kind}" not in page] == []
