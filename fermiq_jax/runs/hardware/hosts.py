"""Several processes in one run. The first of them reads and writes the folder."""

import ipaddress
import os
import socket
from contextlib import suppress

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from fermiq_jax.errors import InputError, suggest, warn

_CLUSTERS = {"slurm": "slurm", "mpi": "ompi"}
# For process 0 to write a large result. A process that is lost is noticed long before.
_LONGEST_WAIT = 7 * 24 * 3600


def join(
    coordinator: str | None,
    processes: int | None,
    process_id: int | None,
    cluster: str | None,
    timeout: int,
) -> None:
    """Start `jax.distributed`. A scheduler is consulted only if `cluster` names it."""
    if cluster is not None and cluster.lower() not in _CLUSTERS:
        raise InputError(f"unknown cluster {cluster!r}; {suggest(cluster, _CLUSTERS)}")
    if cluster is None and (coordinator is None or processes is None or process_id is None):
        raise InputError("give --coordinator, --processes and --process-id together, or --cluster")
    if cluster is not None and cluster.lower() == "mpi" and "OMPI_COMM_WORLD_SIZE" in os.environ:
        # Open MPI 5 sets these, but no longer the address that JAX knows its jobs by.
        processes = int(os.environ["OMPI_COMM_WORLD_SIZE"]) if processes is None else processes
        process_id = int(os.environ["OMPI_COMM_WORLD_RANK"]) if process_id is None else process_id
        if coordinator is None and "OMPI_MCA_orte_hnp_uri" not in os.environ:
            raise InputError("this Open MPI does not say where rank 0 is; add --coordinator")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdigit():
        raise InputError(f"--coordinator {coordinator} needs the form HOST:PORT")
    if processes is not None and process_id is not None and not 0 <= process_id < processes:
        raise InputError("--process-id counts from 0, and must be less than --processes")
    # JAX would otherwise take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    # In JAX 0.12, a kernel loaded from the cache never meets its freshly compiled peers.
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            _own_gpus(cluster),
            cluster_detection_method=_CLUSTERS[cluster.lower()] if cluster else "deactivate",
            coordinator_bind_address=_bind_address(coordinator),
            initialization_timeout=5 * timeout,
            heartbeat_timeout_seconds=timeout,
            shutdown_timeout_seconds=_LONGEST_WAIT,
        )
    except (ValueError, KeyError) as error:
        raise InputError(
            f"no {cluster} job was found ({error}); start with srun or mpirun"
        ) from None


def _own_gpus(cluster: str | None) -> list[int] | None:
    """A task that is shown one GPU knows it as number 0, whatever its own rank is."""
    if cluster is None or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    visible = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if visible and "," not in visible:
        return [0]
    rank = os.environ.get("OMPI_COMM_WORLD_LOCAL_RANK") if cluster.lower() == "mpi" else None
    return None if rank is None else [int(rank)]


def _bind_address(coordinator: str | None) -> str | None:
    """None is every interface. Debian maps a host's own name to loopback, which no peer reaches."""
    host = (coordinator or "").rpartition(":")[0].strip("[]")
    with suppress(ValueError):
        return coordinator if host == "localhost" or ipaddress.ip_address(host) else None
    with suppress(OSError):
        if host and ipaddress.ip_address(socket.gethostbyname(host)).is_loopback:
            warn(
                f"{host} means loopback on this host, so the coordinator listens on every "
                "interface; to reach other hosts from CPUs, correct its line in /etc/hosts"
            )
            return None
    return coordinator


def is_leader() -> bool:
    """Whether this is the first process."""
    return jax.process_index() == 0


def from_leader(data: bytes) -> bytes:
    """The first process's bytes, in every process."""
    if jax.process_count() == 1:
        return data
    from jax.experimental.multihost_utils import broadcast_one_to_all

    size = int(broadcast_one_to_all(np.uint32(len(data))))
    padded = np.frombuffer(data[:size].ljust(size + 1), np.uint8)
    return np.asarray(broadcast_one_to_all(padded), np.uint8).tobytes()[:size]


def from_all(values: Float[np.ndarray, "count"]) -> Float[np.ndarray, "processes count"]:
    """One device of each process takes part. Doubles travel as words, which any device holds."""
    devices = {device.process_index: device for device in jax.devices()}
    mesh = Mesh(np.array([devices[index] for index in sorted(devices)]), ("processes",))
    words = jax.make_array_from_process_local_data(
        NamedSharding(mesh, PartitionSpec("processes")), values.view(np.uint32)[None]
    )
    gathered = jax.jit(_unchanged, out_shardings=NamedSharding(mesh, PartitionSpec()))(words)
    return np.asarray(gathered).view(np.float64)


def _unchanged(array: Array) -> Array:
    return array
