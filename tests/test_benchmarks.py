import json

import pytest

from benchmarks.suite import main


@pytest.mark.slow
def test_the_quick_suite_checks_its_answers(tmp_path, float32):
    assert main(["--quick", "--out", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "benchmarks.json").read_text())
    checked = {row["code"]: row["correct"] for row in report["rows"]}
    assert all(checked[code] for code in ("fermiq float32", "vegas", "BlackJAX NUTS"))
    assert report["environment"]["platform"] == "cpu"
    assert (tmp_path / "benchmarks.png").read_bytes().startswith(b"\x89PNG")
    assert "| NumPy |" in (tmp_path / "benchmarks.md").read_text()
