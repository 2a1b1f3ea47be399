"""For MkDocs: the README as the front page, and mathematics that needs no script or network."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

from fermiq_jax.common.foreign import Unchecked

ROOT = Path(__file__).parents[1]
_FORMULA = re.compile(r'<(div|span) class="arithmatex">\\[\[(](.*?)\\[\])]</\1>', re.S)


def on_files(files: Unchecked, config: Unchecked) -> Unchecked:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in (*ROOT.glob("scripts/*.py"), ROOT / "CITATION.cff"):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Unchecked) -> str:
    return markdown.replace("](../README.md", "](index.md").replace("](../scripts/", "](scripts/")


def on_page_content(page_html: str, **_: Unchecked) -> str:
    def rendered(match: re.Match[str]) -> str:
        formula = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        return f'<{match[1]} class="arithmatex">{formula}</{match[1]}>'

    return _FORMULA.sub(rendered, page_html)
