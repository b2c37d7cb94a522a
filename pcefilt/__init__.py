"""Sampling-free state and parameter estimation for ODE models, by polynomial chaos."""

import pkgutil

import lazy_loader

from pcefilt.runtime import garbage as _garbage

# Python started in a checkout finds this folder first, while `pcefilt.models` is only in the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

__version__ = "0.2.0"

# The public names are listed in __init__.pyi. Each is imported when it is first used.
_import_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _garbage.without_collection():
        value = _import_name(name)
        _garbage.promote_objects()
    globals()[name] = value
    return value
