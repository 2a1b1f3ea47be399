"""A CUDA kernel runs only after it has given the CPU's answer on the same draws, on this card.

The trial comes when a program that needs the kernel is first compiled, once in each process.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PyTree

from fermiq_jax.errors import warn
from fermiq_jax.kernels.cuda import card as cards
from fermiq_jax.kernels.cuda.form import Form
from fermiq_jax.kernels.cuda.nvrtc import CudaError, Kernel
from fermiq_jax.kernels.dispatch import Serves
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.kernels.tiling import CUDA, Tiling, kernels_for, native_build, using_kernels

# Why each kernel that was tried has failed, or "" if it passed.
VERDICTS: dict[Kernel, str] = {}


def before_use(
    form: Form,
    kernel: Kernel,
    on_card: Callable[..., PyTree],
    on_cpu: Callable[..., PyTree],
    arguments: PyTree,
) -> Serves:
    """What says whether this kernel may run, and makes its trial if it has had none."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
    x64 = jax.config.values["jax_enable_x64"]

    def tried(card: cards.Card) -> str:
        with jax.enable_x64(x64), jax.numpy_rank_promotion("allow"):
            try:
                card.load(kernel)
                example = form.example(np.random.default_rng(0), *shapes)
                found = _result(on_card, card.device, "gpu", form, example)
            except (CudaError, jax.errors.JaxRuntimeError) as error:
                return str(error).partition("\n")[0]
            expected = _result(on_cpu, jax.local_devices(backend="cpu")[0], "cpu", form, example)
        return "" if form.agrees(found, expected) else "it does not agree with the CPU"

    def serves(platform: str) -> bool:
        card, _ = cards.find()
        if card is None or platform != card.platform:
            return False
        if kernel not in VERDICTS:
            # A new thread is outside the transformations and the mesh of the program in hand.
            with ThreadPoolExecutor(1) as apart:
                VERDICTS[kernel] = apart.submit(tried, card).result()
        if problem := VERDICTS[kernel]:
            warn(
                f"the CUDA kernel {kernel.name} is not used, as {problem}. The JAX kernels run "
                "instead, more slowly; please report this, with the output of fermiq info"
            )
        return not problem

    return serves


def _result(
    function: Callable[..., PyTree], device: jax.Device, platform: str, form: Form, example: PyTree
) -> PyTree:
    with kernels_for(platform), using_kernels("auto"):
        kernels = CUDA if platform == "gpu" else native_build()
        tiling = Tiling(platform, form.trial_lanes, kernels=kernels, pool=form.trial_pool)
        word = functools.partial(np.array, dtype=np.uint32)
        count: PyTree = np.int32(form.trial_lanes)
        tile = Tile(word([35, 2]), word(1), word(2**31), count, tiling)
        return jax.device_get(jax.jit(function)(*jax.device_put((tile, *example), device)))
