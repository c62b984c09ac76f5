"""The estimators as users meet them: pickled by their public name, and documented in full."""

import copyreg
import re
import sys
from abc import ABCMeta
from inspect import cleandoc
from typing import Any

_ENTRY = re.compile(r"^(\w+(?:, \w+)*)( : .*)?\n((?: {4}.*\n)+)", re.MULTILINE)
_POINTER = re.compile(r" {4}As for `(\w+)`\.\s*")


class PublicClass(ABCMeta):
    """A pickle asks the package for such a class by name, so that its module can move."""


def _reduce(cls: type) -> Any:
    if cls.__module__.startswith("sktucker._"):
        return sys.modules["sktucker"].__getattr__, (cls.__name__,)
    return cls.__qualname__


copyreg.pickle(PublicClass, _reduce)


def document_like(cls: type, *others: type) -> None:
    """Write out each entry of a class's docstring that starts "As for `Other`.", for `help`."""
    entries = {
        (other.__name__, name): (match[2] or "", match[3])
        for other in others
        for match in _ENTRY.finditer(cleandoc(other.__doc__ or "") + "\n")
        for name in match[1].split(", ")
    }

    def written_out(entry: re.Match[str]) -> str:
        if (pointer := _POINTER.match(entry[3])) is None:
            return entry[0]
        more, texts = entry[3][pointer.end() :], dict[tuple[str, str], list[str]]()
        for name in entry[1].split(", "):
            texts.setdefault(entries[pointer[1], name], []).append(name)
        return "".join(
            f"{', '.join(names)}{entry[2] or kind}\n{text}{more and '    ' + more}"
            for (kind, text), names in texts.items()
        )

    cls.__doc__ = cls.__doc__ and _ENTRY.sub(written_out, cleandoc(cls.__doc__))
