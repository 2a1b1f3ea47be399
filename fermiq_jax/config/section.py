"""Sections of a config. One that names a state also builds it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, TypeAlias, cast

from pydantic import BaseModel, ConfigDict, ValidationInfo, model_validator

from fermiq_jax.common import registry
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.config import values as v
from fermiq_jax.config.symbols import meant
from fermiq_jax.errors import InputError, collect_warnings, suggest, under_key, warn

_SYNONYMS = {"state_vector": "statevector", "ci_vector": "ci"}


if TYPE_CHECKING:
    from fermiq_jax.engine.stored import Stored
    from fermiq_jax.operators.hamiltonians import Hamiltonian
    from fermiq_jax.spaces.slater import SlaterSpace
    from fermiq_jax.states.state import State

Subject: TypeAlias = "State | Stored"
Step: TypeAlias = Callable[[Subject], Subject]


@dataclass(eq=False)
class System:
    """What a run measures, before the slow work of finding it.

    `placeholder` is a state of the right kind and size, for planning. `solve` gives the real one.
    `sector` is the `SlaterSpace` that both lie in, if the section names one.
    """

    placeholder: Subject
    solve: Callable[[], Subject]
    hamiltonian: "Hamiltonian | None" = None
    sector: "SlaterSpace | None" = None
    # The system that this one is made from, which a sweep need solve only once, and how.
    origin: "tuple[System, Step] | None" = None
    # What solving it warned of, once it is settled.
    warnings: list[str] | None = None

    @classmethod
    def of(cls, state: Subject, hamiltonian: "Hamiltonian | None" = None) -> "System":
        """For a state that is at hand."""
        return cls(state, lambda: state, hamiltonian, state.own_sector())

    @property
    def modes(self) -> int:
        return self.placeholder.modes

    def then(self, step: Step, dry_run: Step | None = None) -> "System":
        """After a step, for which `dry_run` may stand in planning."""
        root, earlier = self.origin or (self, lambda state: state)
        placeholder = (dry_run or step)(self.placeholder)
        origin = root, lambda state: step(earlier(state))
        return System(
            placeholder,
            lambda: step(self.solve()),
            self.hamiltonian,
            placeholder.own_sector(),
            origin,
        )

    def settle(self) -> "State":
        """Solve it now and keep the state, for a plan that depends on more than its size."""
        if self.warnings is None:
            with collect_warnings(said := list[str]()):
                state = self.solve()
            vars(self).update(placeholder=state, solve=lambda: state, origin=None, warnings=said)
        for message in self.warnings or ():
            warn(message)
        return cast("State", self.placeholder)


class Section(BaseModel):
    """A set of keys. An unknown one is refused, with the key that may be meant."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, entries: Unchecked) -> Unchecked:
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

    type: str

    def state(self, modes: int | None) -> Subject:
        """The state. `modes` is the config's key of that name, if it is given."""
        raise NotImplementedError

    def system(self, modes: int | None) -> System:
        # Building is quick, and makes every check. What is slow waits in `solve`.
        return System.of(self.state(modes))


def _by_type(only_models: bool) -> v.Checked:
    def read(value: Unchecked, info: ValidationInfo) -> Section:
        entries = value if isinstance(value, dict) else {"type": value}
        names = types(only_models)
        with under_key("type"):
            if entries.get("type") is None and (entries or only_models):
                raise InputError(f"this key is required; choose from {', '.join(names)}")
            name = v.choice(*names, fix=suggest, **_SYNONYMS)(
                entries.get("type") or "infinite_temperature"
            )
        section = registry.lookup(registry.STATES, name)
        return section.model_validate(entries | {"type": name}, context=info.context)

    return v.Checked(read, {"only_models": only_models})


def types(only_models: bool = False) -> list[str]:
    """The names that `state.type` may take."""
    return [
        name
        for name in registry.STATES
        if not only_models or hasattr(registry.lookup(registry.STATES, name), "model")
    ]


AnyState = Annotated[Unchecked, _by_type(only_models=False)]
AnyModel = Annotated[Unchecked, _by_type(only_models=True)]
