"""The jobs that `fermiq bench`, the device check and the benchmark suite share, as configs."""

from fermiq_jax.common.foreign import Json


def chain(modes: int, beta: float | str = 1.5) -> Json:
    """The state of a thermal Kitaev chain."""
    return {"type": "kitaev", "sites": modes, "pairing": 0.7, "mu": 0.4, "beta": beta}


def greens_function(modes: int, **keys: object) -> Json:
    """That of the chain, by importance and in float32 unless the keys say otherwise."""
    job = {"state": chain(modes), "estimate": "greens_function", "method": "importance"}
    return job | {"precision": "float32"} | keys


def hubbard(sites: int, **keys: object) -> Json:
    """The Green's function of a half-filled Hubbard chain's ground state, by direct draws."""
    state = {"type": "hubbard", "shape": sites, "interaction": 4, "electrons": [sites // 2] * 2}
    return {"state": state, "estimate": "greens_function", "method": "direct"} | keys


def pilot(modes: int) -> int:
    """A number of draws that is soon done on any device."""
    return max(10**6 // modes**3, 256)


# Each with the draws of its pilot.
HEADLINE: dict[str, tuple[Json, int]] = {
    "rejection, M = 3": ({"modes": 3, "estimate": "volume", "method": "rejection"}, 10**6),
    **{f"Green's, M = {modes}": (greens_function(modes), pilot(modes)) for modes in (3, 8, 32)},
    "Hubbard energy, M = 8": (hubbard(4, estimate="energy", method="auto"), pilot(8)),
    "Slater, M = 8": (hubbard(4, space="slater", method="importance"), pilot(8)),
}
