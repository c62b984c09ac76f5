"""Where compiled kernels are kept: outside the package, in a folder named for its source.

numba checks only a kernel's own file, though a kernel holds the routines and constants of
others. And installers leave behind whatever was written inside a package.
"""

import hashlib
import os
import re
import shutil
import tempfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba
import platformdirs

_UNUSED_SECONDS = 30 * 24 * 3600


@cache
def cache_folder() -> Path | None:
    """Return this source's folder, or None if there is nowhere to write."""
    chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    homes = [Path(chosen, "sktucker")] if chosen else []
    name = _source_digest()
    for home in [*homes, platformdirs.user_cache_path("sktucker", appauthor=False)]:
        with suppress(OSError):
            (folder := home / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.utime(folder)
            _remove_unused(home)
            return folder
    return None


def _source_digest() -> str:
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for path in sorted(package.rglob("[!.]*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes())
    return f"source-{digest.hexdigest()[:16]}"


def _remove_unused(home: Path) -> None:
    """Clear out the code of versions that have not run for a month."""
    for folder in home.iterdir():
        with suppress(OSError):
            idle = time.time() - folder.stat().st_mtime
            if re.fullmatch("source-[0-9a-f]{16}", folder.name) and idle > _UNUSED_SECONDS:
                shutil.rmtree(folder)
