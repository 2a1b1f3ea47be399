"""Plain text for a terminal."""

import sys
from collections.abc import Sequence


def printable(text: str) -> str:
    """Control characters in the user's text are shown, not obeyed."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def columns(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def complain(kind: str, message: object) -> None:
    print(printable(f"{kind}: {message}"), file=sys.stderr, flush=True)
