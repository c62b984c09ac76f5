"""Packages that come with an extra."""

import sys
from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f'This needs {package}, which comes with sktucker\'s "{extra}" extra. In a clone of '
            f'sktucker, run: pip install ".[{extra}]"'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Test for a class without importing its module: if that is not loaded, nothing is one."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, getattr(loaded, name))
