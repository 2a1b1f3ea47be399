"""Run the suite, with each core as a device."""

import sys

from fermiq_jax.runs.hardware.devices import use_every_core

# Before any library starts JAX.
use_every_core()

from benchmarks.suite import main  # noqa: E402

sys.exit(main())
