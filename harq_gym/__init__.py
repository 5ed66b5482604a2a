"""Gymnasium environments for multi-packet HARQ, with the exact optimum to compare against."""

import lazy_loader as _lazy_loader

from harq_gym import _compat  # noqa: F401  (makes old module paths importable)
from harq_gym import phy as _phy  # noqa: F401  (enters its code among those a Link can name)
from harq_gym import registry as _registry

__version__ = "0.5.0"

# The names in `__init__.pyi` are loaded on first use,
# so that registering the environments costs no numba or scipy import.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

_registry.register_all()
