"""No modules import each other in a circle, counting imports for types and within functions."""

import graphlib

import pytest


def test_the_modules_have_an_order():
    graph = pytest.importorskip("grimp").build_graph("fermiq_jax", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len([*graphlib.TopologicalSorter(imports).static_order()]) == len(imports) > 300
