"""What fermiq raises and warns with."""

import difflib
import logging
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

KeyPath = tuple[str | int, ...]
PROGRESS = logging.getLogger("fermiq_jax.progress")


class InputError(ValueError):
    """Bad input. It is a `ValueError`.

    Args:
        message: The cause, and the fix.
        key: The argument or config key at fault, from the outside in.

    >>> try:
    ...     fq.PhaseSpace(2, k=-1)
    ... except fq.InputError as error:
    ...     print(error.key)
    ('k',)
    """

    def __init__(self, message: str, *key: str | int) -> None:
        super().__init__(message)
        self.key: KeyPath = key


class FermiqWarning(UserWarning):
    """A result stands, but needs care: a repaired matrix, say, or an untrustworthy error bar.

    Make them errors where a doubtful number must stop a script:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fq.FermiqWarning)
    ...     try:
    ...         fq.estimate.volume(key, fq.PhaseSpace(2), samples=10)
    ...     except fq.FermiqWarning as warning:
    ...         print(warning)
    the error bar rests on only 10 draws, too few to trust it; use at least 50
    """


def warn(message: str) -> None:
    """Issue a `FermiqWarning`."""
    warnings.warn(message, FermiqWarning, stacklevel=3)


def report_progress(message: str) -> None:
    """A step of a long preparation. A run shows it, and so does `logging` at the level INFO."""
    PROGRESS.info(message)


@contextmanager
def under_key(*key: str | int) -> Iterator[None]:
    """Attribute any bad input met inside to a place below `key`."""
    try:
        yield
    except InputError as error:
        error.key = (*key, *error.key)
        raise


@contextmanager
def collect_warnings(into: list[str]) -> Iterator[None]:
    """Gather fermiq's warnings as text, once each, and let all others through."""
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *where: object) -> None:
        if not issubclass(category, FermiqWarning):
            show(message, category, *where)  # type: ignore[arg-type]
        elif str(message) not in into:
            into.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", FermiqWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield


def suggest(word: object, choices: Iterable[str]) -> str:
    """The fix for a name that is not among `choices`."""
    names = list(choices)
    close = difflib.get_close_matches(str(word).lower(), names, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(names)}"


def suggest_spelling(word: str, choices: Iterable[str]) -> str:
    """The same for quantities, where a like name may be another one: each word must be close."""

    def is_close(given: str, known: str, cutoff: float) -> bool:
        return bool(difflib.get_close_matches(given, [known], cutoff=cutoff))

    def is_meant(name: str) -> bool:
        words = word.lower().split("_"), name.split("_")
        if len(words[0]) != len(words[1]):
            return is_close("".join(words[0]), "".join(words[1]), 0.93)
        return all(b.startswith(a) or is_close(a, b, 0.75) for a, b in zip(*words, strict=True))

    names = list(choices)
    meant = [*filter(is_meant, names)]
    return suggest(word, meant) if meant else f"choose from {', '.join(names)}"
