"""Plain text for a terminal."""

import html
import sys
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 80


def printable(text: str) -> str:
    """Control characters in the user's text are shown, not obeyed."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def columns(rows: Sequence[Sequence[str]]) -> str:
    """Cells aligned on the left."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def wrapped(text: str, indent: str = "") -> str:
    """A paragraph that fits the terminal."""
    return textwrap.fill(printable(text), WIDTH, break_on_hyphens=False, subsequent_indent=indent)


def fitted(rows: Sequence[Sequence[str]], lead: int, tail: int) -> str:
    """A table within `WIDTH`, with no cell cut. Its first row is the header.

    The `lead` columns name a group of rows, and the `tail` ones are asides. As far as it takes,
    the asides move under the table, then the groups into headings, then labels to their own lines.
    """
    header, *body = rows
    end = len(rows[0]) - tail
    asides = [i for i in range(end, len(header)) if any(row[i] for row in body)]
    varying = [i for i in asides if len({row[i] for row in body}) > 1]

    def named(row: Sequence[str], places: Iterable[int]) -> str:
        return ", ".join(f"{header[i]} {row[i]}" for i in places if row[i])

    for first, kept in ((0, asides), (0, varying), (lead, varying), (lead, []), (lead + 1, [])):
        lines = columns([[*row[first:end], *(row[i] for i in kept)] for row in rows]).split("\n")
        if max(map(len, lines)) <= WIDTH - 2 * (first > lead):
            break
    moved = [i for i in varying if i not in kept]
    text = []
    before = ("", "")
    for row, line in zip(body, lines[1:], strict=True):
        group = named(row, range(min(first, lead))), named(row, moved)
        if group != before:
            text.append(wrapped("; ".join(filter(None, before := group)) + ":", "  "))
        text += [wrapped(row[lead]), f"  {line}"] if first > lead else [line]
    if same := named(body[0], (i for i in asides if i not in (*kept, *moved))):
        text.append(wrapped(f"In every row: {same}."))
    return "\n".join(["  " * (first > lead) + lines[0], *text])


def complain(kind: str, message: object) -> None:
    """One line on standard error."""
    print(printable(f"{kind}: {message}"), file=sys.stderr, flush=True)


def html_table(rows: Sequence[Sequence[str]], caption: str = "") -> str:
    """For a notebook. The first row is the header, and all text stays text."""

    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{_inert(cell)}</{tag}>" for cell in cells) + "</tr>"

    title = f'<caption style="caption-side: bottom">{_inert(caption)}</caption>' * bool(caption)
    body = "".join(line(row, "td") for row in rows[1:])
    return f"<table>{title}<thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"


def _inert(text: str) -> str:
    """A notebook would read what stands between two dollars as TeX."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")
