"""The keys of a config. Nothing here needs JAX, so mistakes are reported at once."""

from typing import Annotated, Any, Literal, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from fermiq_jax import limits
from fermiq_jax.config import values as v
from fermiq_jax.errors import InputError, suggest, under_key

MASSES = ("volume", "normalization")
AVERAGES = (
    "q_norm",
    "greens_function",
    "rdm2",
    "density_correlations",
    "energy",
    "parity",
    "wehrl_entropy",
)

_WHOLE = {"type": "integer", "minimum": 1}
Modes = Annotated[int, v.Checked(v.whole(1, limits.MODES), _WHOLE | {"maximum": limits.MODES})]
Sides = Annotated[list[int], v.list_of(v.whole(1, limits.TWO_BODY_MODES), _WHOLE)]
Electrons = Annotated[
    list[int], v.list_of(v.whole(0, limits.TWO_BODY_MODES), {"type": "integer", "minimum": 0})
]
Count = Annotated[
    int | Literal["auto"],
    v.Checked(
        v.word_or("auto", v.whole(1, limits.SAMPLES)), {"anyOf": [_WHOLE, {"const": "auto"}]}
    ),
]
Samples = Annotated[
    int, v.Checked(v.whole(1, limits.SAMPLES), _WHOLE | {"maximum": limits.SAMPLES})
]
Seed = Annotated[int, v.Checked(v.whole(0, 2**64 - 1), {"type": "integer", "minimum": 0})]
Power = Annotated[
    float | Literal["pure"],
    v.Checked(
        v.word_or("pure", v.at_least(-1, strictly=True)),
        {"anyOf": [v.NUMBER | {"exclusiveMinimum": -1}, {"const": "pure"}]},
    ),
]
Target = Annotated[
    float, v.Checked(v.at_least(0, strictly=True), v.NUMBER | {"exclusiveMinimum": 0})
]
Seconds = Annotated[float, v.Checked(v.at_least(0), v.NUMBER | {"minimum": 0})]
Estimates = Annotated[
    list[str],
    v.list_of(
        v.choice(*MASSES, *AVERAGES, normalisation="normalization"),
        {"enum": [*MASSES, *AVERAGES]},
        distinct=True,
    ),
]
Method = Annotated[str, v.named("auto", "rejection", "telescoping", "importance", "direct")]
Precision = Annotated[
    str, v.named("auto", "float32", "float64", single="float32", double="float64")
]
Platform = Annotated[str, v.named("auto", "cpu", "gpu", "tpu", cuda="gpu")]
BitOrder = Annotated[str, v.named("openfermion", "qiskit")]
SpinOrder = Annotated[str, v.named("interleaved", "blocked", block="blocked")]
MajoranaOrder = Annotated[str, v.named("block", "interleaved")]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, entries: Any) -> Any:
        """An empty value counts as a key left out."""
        for name in entries:
            if name not in cls.model_fields:
                raise InputError(f"unknown key; {suggest(name[:60], cls.model_fields)}", name)
        for name, field in cls.model_fields.items():
            if field.is_required() and entries.get(name) is None:
                raise InputError("this key is required; add it", name)
        return {name: value for name, value in entries.items() if value is not None}


class InfiniteTemperature(Section):
    """The fully mixed state."""

    type: Literal["infinite_temperature"] = "infinite_temperature"


class Occupations(Section):
    """Independent modes with the given mean occupations."""

    type: Literal["occupations"]
    n: v.Reals


class Thermal(Section):
    mu: v.RealOrReals = 0.0
    beta: v.Beta = "inf"


class Quadratic(Thermal):
    """H = Σ h a†a + ½ Σ (Δ a†a† + h.c.) − μN."""

    type: Literal["quadratic"]
    h: v.Matrix
    delta: v.MatrixOrZero = 0


class Kitaev(Thermal):
    """H = Σ (−t a†a + Δ aa + h.c.) − μN on a chain."""

    type: Literal["kitaev"]
    sites: Modes
    hopping: v.Scalar = 1.0
    pairing: v.Scalar
    periodic: v.Flag = False


class Bcs(Thermal):
    """Pairs of modes with the given energies, coupled by the gap."""

    type: Literal["bcs"]
    energies: v.Reals
    gap: v.Scalars


class Hubbard(Thermal):
    """H = −t Σ (a†a + h.c.) + U Σ n↑n↓ − μN on a chain or a rectangle."""

    type: Literal["hubbard"]
    shape: Sides
    hopping: v.Scalar = 1.0
    interaction: v.Real
    periodic: v.FlagOrFlags = False
    electrons: Electrons | None = None


class Fcidump(Section):
    """A molecule, in the particle sector that its header names."""

    type: Literal["fcidump"]
    path: v.File
    beta: v.Beta = "inf"
    general_spin: v.Flag | None = None


class Gaussian(Section):
    """A Gaussian state, from its covariance or from its correlations."""

    type: Literal["gaussian"]
    covariance: v.Matrix = None
    normal: v.Matrix = None
    anomalous: v.MatrixOrZero = None

    @model_validator(mode="after")
    def _one_form(self) -> "Gaussian":
        correlations = self.normal is not None or self.anomalous is not None
        if correlations if self.covariance is not None else self.normal is None:
            raise InputError("give either covariance, or normal with anomalous")
        return self


class PFunction(Section):
    """A weighted sum of Gaussian operators, whose covariances may be complex."""

    type: Literal["p_function"]
    covariances: v.Matrices
    weights: v.Scalars | None = None


class FockFile(Section):
    """A state in the Jordan-Wigner basis."""

    type: Literal["statevector", "density_matrix"]
    path: v.File
    order: BitOrder = "openfermion"
    spin_order: SpinOrder = "interleaved"


class Records(Section):
    """Measurement records of an unknown state."""

    type: Literal["records"]
    path: v.File
    order: MajoranaOrder = "block"


class Mixture(Section):
    """A probabilistic mixture of states."""

    type: Literal["mixture"]
    weights: v.Reals
    states: list["StateSection"]


def _by_type(*sections: type[Section]) -> WrapValidator:
    types = {t: s for s in sections for t in get_args(s.model_fields["type"].annotation)}
    read_type = v.choice(*types, state_vector="statevector")

    def read(value: Any, _: Any, info: ValidationInfo) -> Section:
        entries = value if isinstance(value, dict) else {"type": value}
        with under_key("type"):
            if entries.get("type") is None and (entries or InfiniteTemperature not in sections):
                raise InputError(f"this key is required; choose from {', '.join(types)}")
            name = read_type(entries.get("type") or "infinite_temperature")
        return types[name].model_validate(entries | {"type": name}, context=info.context)

    return WrapValidator(read)


_Models = Quadratic | Kitaev | Bcs | Hubbard | Fcidump
_States = (
    InfiniteTemperature
    | Occupations
    | _Models
    | Gaussian
    | Mixture
    | PFunction
    | FockFile
    | Records
)
HamiltonianSection = Annotated[_Models, _by_type(*get_args(_Models))]
StateSection = Annotated[_States, _by_type(*get_args(_States))]


class Config(Section):
    """A fermiq run."""

    modes: Modes | None = Field(None, description="M. Optional where the state fixes it.")
    k: Power = Field(0.0, description="The power of the determinant in S, or pure.")
    s: v.Real = Field(0.0, description="The strength of the Gaussian factor in S.")
    state: StateSection = Field(InfiniteTemperature(), description="The state whose Q is sampled.")
    hamiltonian: HamiltonianSection | None = Field(
        None, description="For energy. By default the state's own."
    )
    estimate: Estimates = Field(description="What to estimate.")
    method: Method = Field("auto", description="How to draw.")
    samples: Samples = Field(10**6, description="Draws; the cap when target_error is set.")
    target_error: Target | None = Field(
        None, description="Stop once every standard error is below this."
    )
    seed: Seed = Field(0, description="Draw i depends on this and on i alone.")
    precision: Precision = Field("auto", description="auto is float64 on a CPU, else float32.")
    batch: Count = Field("auto", description="Draws between two merges.")
    platform: Platform = Field("auto", description="The kind of device to run on.")
    devices: Count = Field("auto", description="How many devices; a CPU core is one.")
    save_samples: v.Flag = Field(False, description="Write the points and weights to HDF5.")
    checkpoint_seconds: Seconds = Field(30.0, description="The time between checkpoints.")
    sweep: dict[str, Any] = Field({}, description="Lists of values by key; every combination runs.")

    @model_validator(mode="before")
    @classmethod
    def _records_are_pure(cls, entries: Any) -> Any:
        state = entries.get("state")
        if not isinstance(state, dict) or str(state.get("type")).lower() != "records":
            return entries
        if str(entries.get("k")).lower() not in ("none", "pure"):
            raise InputError("records lie in the pure space; write pure, or leave k out", "k")
        return entries | {"k": "pure"}

    @model_validator(mode="after")
    def _has_a_size(self) -> "Config":
        if self.modes is None and isinstance(self.state, InfiniteTemperature):
            raise InputError("give modes, or a state that fixes them", "modes")
        return self


def json_schema() -> dict[str, Any]:
    schema = Config.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        for entry in section["properties"].values():
            entry.pop("title", None)
            if entry.get("default", 0) is None:
                del entry["default"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def plain(value: Any) -> Any:
    """A section as nested values. The top level spells out its defaults."""
    if isinstance(value, Section):
        spelt = {
            "type",
            *(Config.model_fields if isinstance(value, Config) else value.model_fields_set),
        }
        return {name: plain(item) for name, item in value if name in spelt and item is not None}
    if isinstance(value, list) and value and isinstance(value[0], Section):
        return [plain(item) for item in value]
    return value
