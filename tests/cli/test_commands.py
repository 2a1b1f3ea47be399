import csv
import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import SAMPLES, assert_close, start_fermiq

import fermiq_jax as fq
from fermiq_jax.cli import process, reporters

CHAIN = "state: {type: kitaev, sites: 2, pairing: 0.7, beta: 1.5}\nestimate: greens_function\n"


def python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options)


def test_help_and_config_errors_need_no_jax():
    code = "import sys, fermiq_jax.cli.app, fermiq_jax.config.sweep; print('jax' in sys.modules)"
    assert python(code) == "False\n"


def test_a_plain_run_loads_no_planner_and_compiles_equal_programs_once(tmp_path):
    code = """
import sys, fermiq_jax as fq, fermiq_jax.cli.app as app
sys.argv = ["fermiq", "run", "c.yaml"]
try:
    app.main()
except SystemExit as ended:
    print(ended.code, sorted({"optax", "scipy.optimize"} & set(sys.modules)))
print(fq.experiment.Design.__name__ == "Design", hasattr(fq.experiment, "nothing"))
"""
    job = "modes: 1\nestimate: [volume, normalization]\nmethod: rejection\nsamples: 1000\n"
    (tmp_path / "c.yaml").write_text(job + "sweep: {k: [0, 1]}")
    cache = tmp_path / "cache"
    said = python(code, cwd=tmp_path, env=os.environ | {"FERMIQ_CACHE": str(cache)})
    assert said.endswith("0 []\nTrue False\n")
    assert len(list(cache.glob("jit_step-*-cache"))) == 1


def test_importing_changes_no_jax_setting():
    code = """
import jax, equinox, optax
before = dict(jax.config.values)
from fermiq_jax import *
assert before == {name: jax.config.values[name] for name in before}
jax.config.update("jax_num_cpu_devices", 3)
print(len(jax.devices("cpu")))
"""
    assert python(code) == "3\n"


def test_examples_never_replace_an_edited_file(fermiq):
    assert fermiq("examples").exit_code == 0
    Path("configs/paper.yaml").write_text("mine")
    assert fermiq("examples").exit_code == 2
    assert Path("configs/paper.yaml").read_text() == "mine"


def test_info(fermiq):
    assert {"jax", "devices", "precision"} <= set(fermiq("info").stdout.split())


def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch, capsys):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("FERMIQ_CACHE", str(tmp_path))
    assert process.start_jax() is None
    assert "chmod 700" in capsys.readouterr().err


def test_a_log_gets_plain_lines(fermiq, monkeypatch):
    monkeypatch.setattr(reporters, "_FIRST_LINE_SECONDS", 0)
    Path("c.yaml").write_text(CHAIN)
    done = fermiq("run", "c.yaml", "--set", f"samples={SAMPLES}")
    assert "40,000 of 40,000 (100%)" in done.stderr
    assert "draws/s" in done.stderr
    assert "\x1b" not in done.stderr
    assert "occupations[1]" in done.stdout
    assert fermiq("run", "c.yaml", "--set", f"samples={SAMPLES}", "--quiet").stderr == ""
    assert len(os.listdir("runs")) == 2


def test_a_terminal_gets_a_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "150")
    (tmp_path / "c.yaml").write_text(CHAIN + "samples: 1e12")
    ours, theirs = pty.openpty()
    with start_fermiq("run", "c.yaml", cwd=tmp_path, stderr=theirs):
        os.close(theirs)
        shown = b""
        while b" left" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert b"draws/s" in shown
    assert b"\x1b[" in shown


def test_the_users_text_stays_text(fermiq):
    names = ["[bold]$\\oops{$.csv", "=1+1\x1b[2J.csv"]
    for level, name in enumerate(names):
        Path(name).write_text(f"1,0\n0,{level + 1}")
    config = {"state": {"type": "quadratic", "beta": 1}, "sweep": {"state.h": names}}
    config["sweep"]["hamiltonian"] = [{"type": "kitaev", "sites": 2, "pairing": 1}]
    config["sweep"]["hamiltonian.hopping"] = ["-1+2j"]
    Path("c.yaml").write_text(
        json.dumps(config | {"estimate": "greens_function", "samples": SAMPLES})
    )
    shown = fermiq("run", "c.yaml", "--out", "o").stdout
    assert names[0] in shown
    assert "\x1b" not in shown
    with open("o/sweep.csv", newline="") as file:
        assert next(csv.DictReader(file))["hamiltonian.hopping"] == "'-1.0+2.0j"
    assert len(fermiq("plot", "o").stdout.split()) == 5


def test_the_pictures_show_the_results_numbers(tmp_path):
    (tmp_path / "c.yaml").write_text(CHAIN + "sweep: {state.beta: [0, 4]}")
    result = fq.run(tmp_path / "c.yaml", tmp_path / "o", overrides={"samples": SAMPLES})
    last = result.runs[-1].estimates
    assert fq.plots.convergence(result).axes[0].lines[0].get_ydata()[-1] == last.occupations.mean[0]
    assert fq.plots.sweep(result).axes[0].lines[-1].get_ydata()[-1] == last.occupations.exact[0]
    residual = (last.normal.mean - last.normal.exact).real / last.normal.error.real
    assert_close(fq.plots.heat_maps(result).axes[2].images[0].get_array(), residual)
    ax = fq.plots.eigenvalues(result).axes[0]
    counted = np.array([bar.get_height() for bar in ax.patches])
    assert abs(counted / ax.lines[0].get_ydata() - 1).mean() < 0.05
    hot, cold = (ax.collections[0] for ax in fq.plots.q_function(result).axes[:2])
    assert_close([hot.zmin, hot.zmax], 1)
    assert cold.zmin < 0.1 < 3 < cold.zmax


@pytest.mark.parametrize("content", [None, "{", "[]", '{"format": 1}'])
def test_plotting_what_is_no_result(fermiq, content):
    if content is not None:
        Path("result.json").write_text(content)
    assert fermiq("plot", ".").exit_code == 2


@pytest.mark.slow
def test_bench_checks_its_answers_and_reports(fermiq):
    done = fermiq("bench", "--seconds", 5)
    # How many jobs fit in that time depends on the machine.
    assert done.exit_code == ("not run" in done.stdout), done.output
    assert "pass" in done.stdout and "fail" not in done.stdout.lower()
    assert "draws/s" in done.stdout and "batch" in done.stdout
