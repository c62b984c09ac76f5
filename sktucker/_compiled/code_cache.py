"""Where compiled kernels are kept: outside the package, in a folder named for its source.

numba's own cache checks only a kernel's file, though a kernel holds the routines and constants
of others, and it raises on a full disk or a damaged file. Here any such fault is a cache miss.
"""

import hashlib
import os
import pickle
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import platformdirs
import scipy
from numba.core import caching, compiler, serialize

from sktucker._compiled.notice import announce_compiling

_UNUSED_SECONDS = 30 * 24 * 3600
_COMPILED_LAYERS = ("_compiled", "_tensor", "_sampling", "_scoring")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class CodeCache(caching.NullCache):
    """One kernel's machine code, in a checksummed file for each signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for folder in _readable_folders():
            with suppress(Exception):
                stored = (folder / self._file_name(sig, target_context.codegen())).read_bytes()
                checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == hashlib.sha256(code).digest():
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        announce_compiling(cache_folder() is not None)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        # Code with dynamic globals holds addresses that mean nothing to another process.
        if cres.library.has_dynamic_globals or (folder := cache_folder()) is None:
            return
        with suppress(Exception):
            code = serialize.dumps(cres._reduce())
            _write_whole(
                folder / self._file_name(sig, cres.codegen), hashlib.sha256(code).digest() + code
            )

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = numba.__version__, scipy.__version__, sys.version
        build = str(signature), codegen.magic_tuple(), versions
        digest = hashlib.sha256(repr(build).encode()).hexdigest()[:16]
        return f"{self._name}-{digest}.nbc"


def _write_whole(path: Path, content: bytes) -> None:
    """Write a file that other processes see complete or not at all."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        # A temporary file is private, but an image's cache may be read by another user.
        os.chmod(draft, 0o644)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


@cache
def cache_folder() -> Path | None:
    """Return this source's folder, or None if there is nowhere to write."""
    for home in _homes():
        with suppress(OSError):
            (folder := home / _source_digest()).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.utime(folder)
            _remove_unused(home)
            return folder
    return None


@cache
def _readable_folders() -> list[Path]:
    """List this source's folders up to the writable one. An image's own may be read-only."""
    folders = []
    with suppress(OSError):
        for home in _homes():
            folders.append(home / _source_digest())
            if folders[-1] == cache_folder():
                break
    return folders


def _homes() -> Iterator[Path]:
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        yield Path(chosen, "sktucker")
    # For a user with no home folder, this raises or leaves "~" as it is.
    with suppress(RuntimeError, KeyError):
        if (default := platformdirs.user_cache_path("sktucker", appauthor=False)).is_absolute():
            yield default


@cache
def _source_digest() -> str:
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    paths = [path for layer in _COMPILED_LAYERS for path in (package / layer).rglob("[!.]*.py")]
    if not paths:
        raise FileNotFoundError("An install with no source files cannot be told from another.")
    for path in sorted(paths):
        digest.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes())
    return f"source-{digest.hexdigest()[:16]}"


def _remove_unused(home: Path) -> None:
    """Clear out the code of versions that have not run for a month."""
    for folder in home.iterdir():
        with suppress(OSError):
            idle = time.time() - folder.stat().st_mtime
            if re.fullmatch("source-[0-9a-f]{16}", folder.name) and idle > _UNUSED_SECONDS:
                shutil.rmtree(folder)
