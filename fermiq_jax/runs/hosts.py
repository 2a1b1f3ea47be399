"""Several processes in one run. The first of them reads and writes the folder."""

import jax
import numpy as np

from fermiq_jax.errors import InputError, suggest

_CLUSTERS = {"slurm": "slurm", "mpi": "ompi"}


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
            cluster_detection_method=_CLUSTERS[cluster.lower()] if cluster else "deactivate",
            coordinator_bind_address=coordinator,
            initialization_timeout=5 * timeout,
            heartbeat_timeout_seconds=timeout,
        )
    except (ValueError, KeyError) as error:
        raise InputError(
            f"no {cluster} job was found ({error}); start with srun or mpirun"
        ) from None


def is_leader() -> bool:
    return jax.process_index() == 0


def from_leader(data: bytes) -> bytes:
    if jax.process_count() == 1:
        return data
    from jax.experimental.multihost_utils import broadcast_one_to_all

    size = int(broadcast_one_to_all(np.uint32(len(data))))
    padded = np.frombuffer(data[:size].ljust(size + 1), np.uint8)
    return np.asarray(broadcast_one_to_all(padded), np.uint8).tobytes()[:size]
