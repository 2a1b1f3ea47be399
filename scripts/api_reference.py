"""Write docs/api.md from the docstrings."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fermiq_jax as fq

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_OPENING = """# API reference

`scripts/api_reference.py` writes this page from the docstrings. The examples run as tests, with
`fermiq_jax as fq`, `jax`, `jnp`, `np`, `Path` and `key = jax.random.key(0)` at hand.
Names that are not listed here are internal.
"""


def public_names() -> Iterator[tuple[str, Any]]:
    """Every function, class and method that users may rely on."""
    top = {f"fq.{name}": getattr(fq, name) for name in fq.__all__}
    for name, value in sorted(top.items(), key=lambda entry: inspect.ismodule(entry[1])):
        members = {name: value}
        if inspect.ismodule(value):
            own = [
                n for n, v in vars(value).items() if inspect.getmodule(v) is value and n[0] != "_"
            ]
            members = {f"{name}.{n}": getattr(value, n) for n in getattr(value, "__all__", own)}
        for full, member in members.items():
            yield full, member
            for part in _own_attributes(member):
                method = getattr(member, part, None)
                if inspect.isroutine(method) and ">>>" in (method.__doc__ or ""):
                    yield f"{full}.{part}", method


def _own_attributes(value: Any) -> list[str]:
    return [name for name in vars(value) if name[0] != "_"] if inspect.isclass(value) else []


def _signature(value: Any) -> str:
    if inspect.isclass(value) and (issubclass(value, dict | Warning) or inspect.isabstract(value)):
        return ""
    if inspect.isclass(value) and hasattr(value, "model_fields"):
        return ""
    call = inspect.signature(
        value.__init__ if inspect.isclass(value) and not issubclass(value, tuple) else value
    )
    bare = [p.replace(annotation=p.empty) for p in call.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def _is_briefly_described(member: Any) -> bool:
    described = isinstance(member, property) or inspect.isroutine(member)
    return described and ">>>" not in (member.__doc__ or ">>>")


def _bullet(name: str, member: Any) -> str:
    call = "" if isinstance(member, property) else _signature(member)
    return f"- `.{name}{call}`: {member.__doc__}"


def page() -> str:
    sections = [_OPENING]
    for name, value in public_names():
        text, _, example = inspect.cleandoc(value.__doc__).partition(">>>")
        parts = [f"## `{name}{_signature(value)}`", text.strip()]
        own = {n: vars(value)[n] for n in _own_attributes(value)}
        lines = [_bullet(n, getattr(value, n)) for n, p in own.items() if _is_briefly_described(p)]
        parts += ["\n".join(lines), f"```pycon\n>>>{example}\n```"]
        sections.append(re.sub(r"\n{3,}", "\n\n", "\n\n".join(parts)) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
