"""Fill the gaps in hospitals' tables together, under encryption, without pooling them.

The names here are the public interface. They load on first use, so that the command line starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .core.errors import ConvergenceWarning, ImputationWarning, InputError
    from .core.estimator import MultilevelImputer
    from .crypto.errors import ProtocolError
    from .flows.frames import FederatedResult, impute_federated

__all__ = [
    "ConvergenceWarning",
    "FederatedResult",
    "ImputationWarning",
    "InputError",
    "MultilevelImputer",
    "ProtocolError",
    "impute_federated",
]

_MODULES = {
    "ConvergenceWarning": ".core.errors",
    "FederatedResult": ".flows.frames",
    "ImputationWarning": ".core.errors",
    "InputError": ".core.errors",
    "MultilevelImputer": ".core.estimator",
    "ProtocolError": ".crypto.errors",
    "impute_federated": ".flows.frames",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__
