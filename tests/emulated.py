"""A card that is the CPU: the CUDA source, compiled with emulator.h, behind the real handler."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import jax

from fermiq_jax.kernels.cuda.card import TARGET
from fermiq_jax.kernels.native import build, library

EMULATOR = Path(__file__).with_name("emulator.h")


class EmulatedCard:
    platform = "cpu"

    def __init__(self):
        self.device = jax.local_devices(backend="cpu")[0]
        self.loaded = {}
        handler = jax.ffi.pycapsule(library.baseline().fermiq_launch_on_host)
        jax.ffi.register_ffi_target(TARGET, handler, platform="cpu")

    def __str__(self):
        return "emulated"

    def load(self, kernel):
        if kernel not in self.loaded:
            self.loaded[kernel] = compiled(kernel.path, kernel.name, kernel.macros)
        launch = self.loaded[kernel].launch
        library.baseline().fermiq_keep_kernel(ctypes.c_int64(kernel.digest), None, launch, None)

    def reverse(self, backwards):
        """The order of the threads and of the blocks, in the kernels loaded so far."""
        for own in self.loaded.values():
            own.reverse(backwards)

    def peak(self, dtype):
        return 1e12


def compiled(source, name, macros):
    flags = ["-std=c++17", "-O1", "-fPIC", "-shared", "-U_FORTIFY_SOURCE", "-fcf-protection=none"]
    # An index past the end of an array stops the test.
    flags += ["-fsanitize=bounds-strict", "-fsanitize-undefined-trap-on-error", "-fno-gnu-unique"]
    names = [f'-DSOURCE="{source}"', f"-DKERNEL={name}", *macros]
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/{name}.so"
        command = [*build.compiler(), *flags, *names, "-x", "c++", EMULATOR, "-o", path]
        subprocess.run(command, check=True)
        return ctypes.CDLL(path)


@functools.cache
def emulated_card():
    return EmulatedCard()
