"""Build the manual into site/: run the notebooks, call Zensical, and turn TeX into MathML.

The README becomes the front page. The mathematics needs no script and no network.
"""

import html
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jupytext
import nbformat
from latex2mathml.converter import convert
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
STAGE = ROOT / "build" / "manual"
_CELL_SECONDS = 300
_FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.S)


def stage_pages() -> None:
    """Copy the pages, with links to the notebooks and to files outside docs/ made to fit."""
    shutil.rmtree(STAGE, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGE)
    shutil.copytree(ROOT / "scripts", STAGE / "scripts", ignore=shutil.ignore_patterns("__*"))
    shutil.copy(ROOT / "CITATION.cff", STAGE)
    readme = (ROOT / "README.md").read_text("utf-8")
    (STAGE / "index.md").write_text(readme.replace("](docs/", "]("), "utf-8")
    notebooks = "|".join(path.stem for path in STAGE.glob("tutorials/*.py"))
    for page in STAGE.rglob("*.md"):
        text = page.read_text("utf-8").replace("../scripts/", "scripts/")
        page.write_text(re.sub(rf"\b({notebooks})\.py\)", r"\1.md)", text), "utf-8")


def run_notebook(path: Path) -> None:
    """Write it as a page with its outputs, and as an .ipynb file. A cell that fails stops all."""
    notebook = jupytext.read(path)
    notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3"}
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        where = {"metadata": {"path": folder}}
        NotebookClient(
            notebook, timeout=_CELL_SECONDS, resources=where, record_timing=False
        ).execute()
    print(f"{path.name} ran in {time.perf_counter() - began:.0f} s")
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":
                # A warning is shown without the path of the file that gave it.
                output.text = re.sub(
                    r"^.*?:\d+: (\w+Warning: .*\n)(  .*\n)?", r"\1", output.text, flags=re.M
                )
    nbformat.write(notebook, path.with_suffix(".ipynb"))
    text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    for name, picture in resources["outputs"].items():
        path.with_name(name).write_bytes(picture)
    download = f"\n\n[Download this notebook]({path.stem}.ipynb)\n"
    path.with_suffix(".md").write_text(text + download, "utf-8")
    path.unlink()


def render_mathematics(page: Path) -> None:
    def rendered(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        formula = convert(html.unescape(match[2]), display=display)
        return f"<{match[1]}>{formula}</{match[1]}>"

    page.write_text(_FORMULA.sub(rendered, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    stage_pages()
    for source in sorted(STAGE.glob("tutorials/*.py")):
        run_notebook(source)
    subprocess.run(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True
    )
    for built in (ROOT / "site").rglob("*.html"):
        render_mathematics(built)
