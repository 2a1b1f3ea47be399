"""The manual's examples run, and what it says of the code is still so."""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT

from fermiq_jax.config import schema
from scripts import api_reference

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def examples(name):
    return re.findall(r"^```(python|yaml|sh)\n(.*?)^```", PAGES[name].read_text(), re.S | re.M)


@pytest.mark.parametrize("name", [name for name in PAGES if examples(name)])
def test_the_examples_run(name, fermiq, float32, capsys):
    names, commands = {}, []
    for language, code in examples(name):
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            Path("chain.yaml").write_text(code)
            commands = [["check", "chain.yaml"]]
        else:
            commands = [shlex.split(line) for line in re.findall(r"^fermiq (.*)", code, re.M)]
        while commands:
            words = commands.pop(0)
            shorter = ["--set", "samples=1e4"] * (words[0] == "run" and "configs" in words[1])
            done = fermiq(*words, *shorter)
            assert done.exit_code == 0, done.stderr
    printed = capsys.readouterr().out
    for shown in re.findall(
        r"^This prints:\n\n```text\n(.*?)^```", PAGES[name].read_text(), re.S | re.M
    ):
        assert shown in printed


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target in re.findall(r"\]\(([\w./-]+)[)#]", PAGES[name].read_text()):
        assert (PAGES[name].parent / target).exists()


def test_the_api_reference_is_current():
    for path, text in api_reference.pages().items():
        assert path.read_text() == text


def test_every_config_key_is_documented():
    sections = schema.json_schema()
    keys = {key for s in (sections, *sections["$defs"].values()) for key in s["properties"]}
    named = set(re.findall(r"`(\w+)", PAGES["config.md"].read_text()))
    assert {*keys, *sections["properties"]["estimate"]["anyOf"][0]["enum"]} <= named
