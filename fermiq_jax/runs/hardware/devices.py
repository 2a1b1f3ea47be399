"""The devices and the precision of a run."""

import dataclasses
import functools
import gc
import importlib.util
import logging
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

import jax
import numpy as np
from jax import Device
from jax.sharding import AxisType, Mesh

from fermiq_jax.common.arrays import on_host
from fermiq_jax.common.foreign import Json
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.tiling import CUDA, fast_kernels, kernels_for, using_kernels
from fermiq_jax.runs.hardware import machine
from fermiq_jax.version import __version__


@dataclass(frozen=True)
class Hardware:
    """The devices of a run, its precision and its kernels."""

    mesh: Mesh
    platform: str
    precision: str
    kernels: str = "auto"

    @property
    def single(self) -> bool:
        return self.precision == "float32"

    def local(self) -> "Hardware":
        """This process's devices alone."""
        return dataclasses.replace(self, mesh=_mesh(self.mesh.local_devices))

    @contextmanager
    def sampling(self) -> Iterator[None]:
        with jax.enable_x64(self.precision == "float64"), self._choosing():
            yield

    @contextmanager
    def preparing(self) -> Iterator[None]:
        """States, exact values and merging are in float64 on the host, whatever samples."""
        with on_host(), self._choosing():
            yield

    @contextmanager
    def _choosing(self) -> Iterator[None]:
        with kernels_for(self.platform), using_kernels(self.kernels):
            yield


def use_every_core() -> None:
    """Make each core a device, unless the user has chosen a count or JAX has started."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        with suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", machine.usable_cores())
            # Threads of its own would halve the speed of the LAPACK that JAX has yet to load.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def keep_the_cpu() -> None:
    """States are prepared on the CPU in float64, even where JAX_PLATFORMS names only another."""
    named = jax.config.values["jax_platforms"]
    if named and "cpu" not in named.split(","):
        jax.config.update("jax_platforms", f"{named},cpu")


def make_room_for_code() -> None:
    """Forget compiled kernels before a long sweep has more of them than a process can map."""
    if machine.is_short_of_maps():
        jax.clear_caches()
        gc.collect()


def choose_hardware(
    kind: str = "auto",
    count: int | Literal["auto"] = "auto",
    precision: str = "auto",
    kernels: str = "auto",
) -> Hardware:
    """From a config's keys, with every auto resolved."""
    devices = _devices(kind)
    unasked = kind == "auto" and not jax.config.values["jax_platforms"]
    if unasked and devices[0].platform == "cpu" and (plugin := _accelerator_plugin()):
        warn(
            f"{plugin} is installed, but JAX found no such device, so this runs on the CPU; check "
            "the driver, or write platform: cpu"
        )
    if count != "auto":
        if count > len(devices) or (count < len(devices) and jax.process_count() > 1):
            fix = "write auto"
            if len(devices) < machine.usable_cores() and devices[0].platform == "cpu":
                fix += ', or set JAX\'s "jax_num_cpu_devices" before JAX starts'
            found = f"there are {len(devices)} {devices[0].platform} devices"
            raise InputError(f"{count} were asked for, but {found}; {fix}", "devices")
        devices = devices[:count]
    kind = devices[0].platform
    if precision == "auto":
        precision = "float64" if kind == "cpu" else "float32"
    if (kind, precision) == ("tpu", "float64"):
        raise InputError("a TPU has no float64; write float32", "precision")
    if (home := {"native": "cpu", CUDA: "gpu"}.get(kernels, kind)) != kind:
        problem = f"the {kernels} kernels are for a {home.upper()}, not a {kind.upper()}"
        raise InputError(f"{problem}; write auto", "kernels")
    with kernels_for(kind), using_kernels(kernels):
        fast = fast_kernels()
    if kernels == CUDA and not fast:
        raise InputError("the CUDA kernels need an NVIDIA card; write auto", "kernels")
    return Hardware(_mesh(devices), kind, precision, {"": "jax", CUDA: CUDA}.get(fast, "native"))


@functools.cache
def _accelerator_plugin() -> str | None:
    plugins = [entry.name for entry in metadata.entry_points(group="jax_plugins")]
    return "libtpu" if importlib.util.find_spec("libtpu") else next(iter(plugins), None)


def _mesh(devices: list[Device]) -> Mesh:
    return Mesh(np.array(devices), ("draws",), (AxisType.Auto,))


def _devices(kind: str) -> list[Device]:
    logger = logging.getLogger("jax")
    level = logger.level
    try:
        # JAX logs a traceback for each backend that it fails to start.
        logger.setLevel(logging.CRITICAL)
        return jax.devices(None if kind == "auto" else kind)
    except (RuntimeError, AssertionError):
        asked = jax.config.values["jax_platforms"] if kind == "auto" else kind
        raise InputError(
            f"JAX finds no {asked} device; install the extra cuda13 or tpu on a machine that has "
            "one, or run on the cpu",
            "platform",
        ) from None
    finally:
        logger.setLevel(level)


def environment(hardware: Hardware) -> Json:
    """What a result says of the versions and the machine."""
    return {
        "fermiq": __version__,
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")},
        "system": f"{platform.system()} {platform.machine()}",
        "processor": machine.processor(),
        "platform": hardware.platform,
        "device_kind": hardware.mesh.devices.flat[0].device_kind,
        "devices": hardware.mesh.size,
        "processes": jax.process_count(),
        "precision": hardware.precision,
        "kernels": hardware.kernels,
    }
