"""Whether the sections of a config mean the same sites, and whether those have spins."""

from collections.abc import Iterator

from fermiq_jax.config.schema import Config
from fermiq_jax.config.section import Section
from fermiq_jax.config.states import Pattern
from fermiq_jax.errors import InputError

_NEED_SPINS = ("spin_correlations", "double_occupancy")


def is_spinless(config: Config) -> bool:
    """Whether the state or its evolution says that each site has one mode."""
    sections = [*_nested(config.state), *_nested(config.evolve)]
    kinds = {sites[1] for own in sections if (sites := _sites(own))}
    return kinds == {1}


def check_sites(config: Config) -> None:
    """A pattern is numbered by its own shape, so on another lattice it is another state."""
    named = {"state": config.state, "evolve": config.evolve}
    if not config.subsystem:
        named |= {"hamiltonian": config.hamiltonian, "target": config.target}
    every = [(key, own) for key, section in named.items() for own in _nested(section)]
    models = [own for _, own in every if not isinstance(own, Pattern) and _sites(own)]
    for key, pattern in every:
        if isinstance(pattern, Pattern) and models and _sites(pattern) not in map(_sites, models):
            problem = f"the pattern has {_described(pattern)}, and H {_described(models[0])}"
            raise InputError(f"{problem}; make them equal, or use type occupations", key, "shape")
    for place, name in enumerate(config.estimate):
        if name in _NEED_SPINS and is_spinless(config):
            problem = f"{name} needs spins, and these particles have none"
            raise InputError(f"{problem}; leave it out", "estimate", place)


def _nested(value: object) -> Iterator[Section]:
    if isinstance(value, Section):
        yield value
        value = [own for _, own in value]
    for own in value if isinstance(value, list | tuple) else ():
        if isinstance(own, Section | list | tuple):
            yield from _nested(own)


def _sites(section: Section) -> tuple[list[int], int] | None:
    """The sides that are longer than 1, and the modes on a site."""
    keys = vars(section)
    if keys.get("type") == "kitaev":
        shape, modes = [keys["sites"]], 1
    elif isinstance(section, Pattern) or (keys.get("type") == "hubbard" and keys["shape"]):
        shape, modes = keys["shape"], 1 if keys.get("spinless") else 2
    else:
        return None
    return [side for side in shape if side > 1] or [1], modes


def _described(section: Section) -> str:
    sides, modes = _sites(section) or ([], 0)
    return f"{' × '.join(map(str, sides))} sites {'with spins' if modes == 2 else 'without spins'}"
