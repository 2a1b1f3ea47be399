"""Every public name is documented, with an example that runs."""

import doctest
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fermiq_jax as fq
from scripts.api_reference import public_names

NAMES = dict(public_names())


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, key, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jax": jax, "jnp": jnp, "np": np, "fq": fq, "key": key, "Path": Path}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(NAMES[name]), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted
    assert not failed
