"""A simulated device in plain NumPy, which shares no code with the estimators that it tests."""

import itertools

import numpy as np
from jaxtyping import Float

import fermiq_jax as fq


def _pfaffian(y: Float[np.ndarray, "n n settings"], rows: tuple[int, ...]) -> np.ndarray:
    if not rows:
        return np.ones(y.shape[-1])
    first, *rest = rows
    return sum(
        (-1) ** i * y[first, q] * _pfaffian(y, (*rest[:i], *rest[i + 1 :]))
        for i, q in enumerate(rest)
    )


def measure(
    rng: np.random.Generator,
    covariances: list[Float[np.ndarray, "n n"]],
    ensemble: str,
    settings: int,
    shots: int,
    flips: float = 0.0,
) -> fq.Records:
    """Records of an equal mixture of Gaussian states. Each bit is misread with chance `flips`."""
    n = len(covariances[0])
    if ensemble == "haar":
        q, r = np.linalg.qr(rng.normal(size=(settings, n, n)))
        rotations = o = q * np.sign(r.diagonal(0, 1, 2))[:, None]
    else:
        plain = rng.random((settings, n)).argsort()
        signs = rng.choice([-1, 1], (settings, n))
        rotations, o = (plain + 1) * signs, np.eye(n)[plain] * signs[..., None]
    outcomes = np.array(list(itertools.product((0, 1), repeat=n // 2)))
    strings = [tuple(p for j in np.flatnonzero(b) for p in (j, n // 2 + j)) for b in outcomes]
    rotated = [np.moveaxis(o @ x @ o.mT, 0, -1).copy() for x in covariances]
    means = np.mean([[_pfaffian(y, s) for s in strings] for y in rotated], axis=0)
    walsh = (-1) ** (outcomes @ outcomes.T) * (1 - 2 * flips) ** outcomes.sum(axis=1)
    chances = (walsh @ means).T.clip(0)
    counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    if shots == 1:
        return fq.Records(rotations, outcomes[counts.argmax(axis=1)])
    setting, bits = np.arange(settings).repeat(len(outcomes)), np.tile(outcomes, (settings, 1))
    return fq.Records(rotations, bits, setting=setting, counts=counts.ravel())
