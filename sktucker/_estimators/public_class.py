"""Estimators go by their public name, so that their modules can move and pickles still open."""

import sys
from abc import ABCMeta
from typing import Any


class PublicClass(ABCMeta):
    """Lets `inspect` find the source of a class that sets ``__module__ = "sktucker"``.

    pickle and `inspect` both read ``__module__``, one for a lasting name and the other for a
    file, and neither has a hook. So `inspect` alone is told the module that holds the code.
    """

    def __getattribute__(cls, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "__module__" and value == "sktucker":
            caller = sys._getframe().f_back
            if caller is not None and caller.f_globals.get("__name__") == "inspect":
                return vars(cls)["__init__"].__module__
        return value
