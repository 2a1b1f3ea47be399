"""Wheels, with a compiler and without one, used from outside the checkout."""

import os
import platform
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from packaging.tags import sys_tags
from packaging.utils import parse_wheel_filename
from support import ROOT, needs_compiler

from fermiq_jax.kernels.native import build, library

CONFIG = "state: {type: occupations, n: [0.2, 1]}\nestimate: greens_function\nsamples: 5000"


def unpacked_wheel(folder, source=ROOT, **variables):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(command, cwd=source, env=os.environ | variables, check=True, capture_output=True)
    with zipfile.ZipFile(wheel := next(folder.glob("*.whl"))) as archive:
        archive.extractall(folder)
    (folder / "c.yaml").write_text(CONFIG)
    return wheel.name


def fermiq(folder, *words, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "FERMIQ_KERNELS"}
    command = [sys.executable, "-m", "fermiq_jax", *words]
    return subprocess.run(
        command, cwd=folder, env=environment | variables, capture_output=True, text=True
    )


def assert_falls_back(folder, cause):
    shown = fermiq(folder, "info").stdout
    assert cause in shown
    assert "times as long" in shown
    assert '"kernels": "jax"' in fermiq(folder, "run", "c.yaml", "--json").stdout
    refused = fermiq(folder, "run", "c.yaml", "--set", "kernels=native")
    assert (refused.returncode, cause in refused.stderr) == (2, True)


@pytest.mark.exhaustive
@needs_compiler
@pytest.mark.slow
def test_a_wheel_from_the_source_archive_holds_the_kernels(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "sdist", "-d", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    shutil.unpack_archive(archive := next(tmp_path.glob("*.tar.gz")), tmp_path)
    folder = tmp_path / "wheel"
    name = unpacked_wheel(folder, tmp_path / archive.name.removesuffix(".tar.gz"))
    assert "-any" not in name
    assert parse_wheel_filename(name)[3] <= set(sys_tags())
    assert '"kernels": "native"' in fermiq(folder, "run", "c.yaml", "--json").stdout
    assert {"py.typed", "__init__.pyi"} <= set(os.listdir(folder / "fermiq_jax"))
    assert (folder / "fermiq_jax/experiment/__init__.pyi").exists()
    assert fermiq(folder, "examples").returncode == 0
    assert sorted(os.listdir(folder / "configs")) == sorted(os.listdir(ROOT / "configs"))


@pytest.mark.slow
def test_without_a_compiler(tmp_path):
    assert unpacked_wheel(tmp_path, CXX="no-such-compiler").endswith("-any.whl")
    assert_falls_back(tmp_path, "no C++ compiler was found")


@needs_compiler
@pytest.mark.slow
def test_a_library_built_for_another_jaxlib(tmp_path):
    unpacked_wheel(tmp_path, CXX="false")
    headers = tmp_path / "include" / "xla" / "ffi" / "api"
    shutil.copytree(build.xla_headers() / "xla" / "ffi" / "api", headers)
    text = (headers / "c_api.h").read_text()
    assert "#define XLA_FFI_API_MAJOR 0" in text
    (headers / "c_api.h").write_text(text.replace("API_MAJOR 0", "API_MAJOR 99"))
    place = tmp_path / "fermiq_jax" / "kernels" / "native"
    build.compile_one(place, "baseline", ["-O0", "-isystem", str(tmp_path / "include")])
    assert_falls_back(tmp_path, "do not load beside this jaxlib")

    # The fix that the message names, with a compiler that is quick and fails on the wider builds.
    assert "run fermiq build" in fermiq(tmp_path, "info").stdout
    script = 'case "$*" in *-mavx*) echo "error: no AVX here" >&2; exit 1;; esac; exec c++ "$@" -O0'
    (tmp_path / "picky").write_text(script)
    rebuilt = fermiq(tmp_path, "build", CXX=f"sh {tmp_path / 'picky'}")
    assert ("no AVX here" in rebuilt.stderr) == (len(build.for_this_machine()) > 1)
    shown = fermiq(tmp_path, "info").stdout
    assert "native (baseline)" in shown
    if len(library.load().builds) > 1:
        assert re.search("avx\\w+ build is missing.*no AVX here.*times as long", shown)


def test_windows_keeps_its_backslashes_and_builds_no_wide_vectors(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setattr(platform, "machine", lambda: "AMD64")
    assert build.split_command(r'"C:\Program Files\g++.exe" -m64') == [
        r"C:\Program Files\g++.exe",
        "-m64",
    ]
    assert build.split_command(r"C:\mingw\g++.exe") == [r"C:\mingw\g++.exe"]
    assert build.for_this_machine() == ["baseline"]
