"""Sections of a config. One that names a state also builds it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, ValidationInfo, model_validator

from fermiq_jax.common import registry
from fermiq_jax.config import values as v
from fermiq_jax.config.symbols import meant
from fermiq_jax.errors import InputError, under_key

_SYNONYMS = {"state_vector": "statevector", "ci_vector": "ci"}


@dataclass(frozen=True, eq=False)
class System:
    """`outline` is a state of the right kind and size, for planning. `solve` gives the real one.

    `sector` is the `SlaterSpace` that both lie in, if the section names one.
    """

    outline: Any
    solve: Callable[[], Any]
    hamiltonian: Any = None
    sector: Any = None
    # The system that this one is made from, which a sweep need solve only once, and how.
    origin: "tuple[System, Callable[[Any], Any]] | None" = None

    @property
    def modes(self) -> int:
        return getattr(self.outline, "space", self.outline).modes

    def then(
        self, step: Callable[[Any], Any], rehearse: Callable[[Any], Any] | None = None
    ) -> "System":
        """After a step, for which `rehearse` may stand in planning."""
        (root, earlier), outline = (
            self.origin or (self, lambda state: state),
            (rehearse or step)(self.outline),
        )
        origin = root, lambda state: step(earlier(state))
        sector = getattr(outline, "space", None)
        return System(outline, lambda: step(self.solve()), self.hamiltonian, sector, origin)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, entries: Any) -> Any:
        """An empty value counts as a key left out."""
        if not isinstance(entries, dict):
            raise InputError(f"give a set of keys, from {', '.join(cls.model_fields)}")
        for name in entries:
            if name not in cls.model_fields:
                raise InputError(f"unknown key; {meant(name[:60], list(cls.model_fields))}", name)
        for name, field in cls.model_fields.items():
            if field.is_required() and entries.get(name) is None:
                raise InputError("this key is required; add it", name)
        return {name: value for name, value in entries.items() if value is not None}


class StateSection(Section):
    """The keys of one `state.type`, as a pydantic model. A subclass gives `type` and `state`.

    >>> from typing import Literal
    >>> class Vacuum(fq.StateSection):
    ...     type: Literal["vacuum"]
    ...     def state(self, modes):
    ...         return fq.GaussianState.from_occupations([0] * modes)
    >>> Vacuum(type="vacuum").state(2).modes
    2
    """

    type: Any

    def state(self, modes: int | None) -> Any:
        """The state. `modes` is the config's key of that name, if it is given."""
        raise NotImplementedError

    def system(self, modes: int | None) -> System:
        # Building is quick, and makes every check. What is slow waits in `solve`.
        state = self.state(modes)
        return System(state, lambda: state, sector=getattr(state, "space", None))


def _by_type(only_models: bool) -> v.Checked:
    def read(value: Any, info: ValidationInfo) -> Section:
        entries, names = value if isinstance(value, dict) else {"type": value}, types(only_models)
        with under_key("type"):
            if entries.get("type") is None and (entries or only_models):
                raise InputError(f"this key is required; choose from {', '.join(names)}")
            name = v.choice(*names, **_SYNONYMS)(entries.get("type") or "infinite_temperature")
        section = registry.lookup(registry.STATES, name)
        return section.model_validate(entries | {"type": name}, context=info.context)

    return v.Checked(read, {"only_models": only_models})


def types(only_models: bool = False) -> list[str]:
    return [
        name
        for name in registry.STATES
        if not only_models or hasattr(registry.lookup(registry.STATES, name), "model")
    ]


AnyState = Annotated[Any, _by_type(only_models=False)]
AnyModel = Annotated[Any, _by_type(only_models=True)]
