"""Monte Carlo sampling of fermionic Q-functions, in JAX.

Names load on first use, so the command answers at once and chooses devices before JAX starts.
"""

from fermiq_jax.common import moved
from fermiq_jax.common.lazy import from_stub
from fermiq_jax.version import __version__ as __version__

_names, __getattr__, __dir__ = from_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("__version__", "errors")]
moved.install()
