"""The NVIDIA card of this process: loading a kernel onto it, and starting one from JAX.

The way is CUDA source → NVRTC → the driver → the handler of kernels/native/launcher.cc.
"""

import ctypes
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.kernels.cuda.nvrtc import Compiler, CudaError, Kernel
from fermiq_jax.kernels.native import library

TARGET = "fermiq_cuda"
_TURING = 75
# The driver's numbers for a device's attributes.
_CLOCK_KILOHERTZ, _MULTIPROCESSORS, _SINGLE_OVER_DOUBLE = 13, 16, 87


class Card:
    """It stands for all the cards of a process, which JAX takes to be alike."""

    #: JAX's name for the platform whose programs may start its kernels.
    platform = "cuda"

    def __init__(self, device: jax.Device) -> None:
        self.device = device
        self.architecture = int(device.compute_capability.replace(".", ""))
        if self.architecture < _TURING:
            raise CudaError(f"the {device.device_kind} is older than Turing")
        if problem := library.load().problem:
            raise CudaError(f"the C++ kernels start them, and {problem}")
        self.driver = ctypes.CDLL("libcuda.so.1")
        self.compiler = Compiler(self._number("cuDriverGetVersion") // 1000)
        register_handler()

    def __str__(self) -> str:
        return f"sm_{self.architecture}, NVRTC {self.compiler.version}"

    def load(self, kernel: Kernel) -> None:
        """Compile it if need be, and make it known to the handler."""
        cubin = self.compiler.cubin(kernel, self.architecture)
        code, handle = ctypes.c_void_p(), ctypes.c_void_p()
        self._call("cuLibraryLoadData", ctypes.byref(code), cubin, None, None, 0, None, None, 0)
        self._call("cuLibraryGetKernel", ctypes.byref(handle), code, kernel.name.encode())
        functions = self.driver.cuLaunchKernel, self.driver.cuKernelGetFunction
        library.baseline().fermiq_keep_kernel(ctypes.c_int64(kernel.digest), handle, *functions)

    def peak(self, dtype: DTypeLike) -> float:
        """Its floating-point operations a second, without the tensor cores."""

        def attribute(which: int) -> int:
            device = self._number("cuDeviceGet", self.device.local_hardware_id)
            return self._number("cuDeviceGetAttribute", which, device)

        units = 64 if self.architecture <= 80 else 128
        single = 2e3 * units * attribute(_MULTIPROCESSORS) * attribute(_CLOCK_KILOHERTZ)
        return single if np.dtype(dtype) == np.float32 else single / attribute(_SINGLE_OVER_DOUBLE)

    def _call(self, function: str, *arguments: object) -> None:
        if status := getattr(self.driver, function)(*arguments):
            raise CudaError(f"the driver's {function} gave the error {status}")

    def _number(self, function: str, *arguments: int) -> int:
        self._call(function, ctypes.byref(number := ctypes.c_int()), *arguments)
        return number.value


def register_handler() -> None:
    """Make the handler known to XLA."""
    launcher = library.baseline()
    stages = {"initialize": launcher.fermiq_initialise, "execute": launcher.fermiq_launch}
    jax.ffi.register_ffi_target(TARGET, jax.tree.map(jax.ffi.pycapsule, stages), "CUDA")


@functools.cache
def find() -> tuple[Card | None, str]:
    """The card, or why its kernels cannot run. Where there is no card, that is no problem."""
    try:
        device = jax.local_devices(backend="cuda")[0]
    except RuntimeError:
        return None, ""
    try:
        return Card(device), ""
    except (CudaError, OSError, jax.errors.JaxRuntimeError) as error:
        return None, str(error)


def launch(
    kernel: Kernel,
    blocks: int,
    threads: int,
    inputs: Sequence[Numbers],
    results: Sequence[tuple[tuple[int, ...], DTypeLike]],
    aliases: Mapping[int, int] = {},
) -> Sequence[Array]:
    """`results` lists (shape, type). Each alias names an input, and a result that starts as it."""
    shapes = [jax.ShapeDtypeStruct(*result) for result in results]
    call = jax.ffi.ffi_call(TARGET, shapes, input_output_aliases=dict(aliases))
    sizes = {"digest": kernel.digest, "blocks": blocks, "threads": threads}
    return call(*inputs, **{name: np.int64(size) for name, size in sizes.items()})
