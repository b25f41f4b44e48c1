"""The folder in which compiled code is kept between processes.

Loading such a file runs it, so the folder and each file must belong to the user and be closed to
writing by anyone else. Trouble with the folder is never an error: the code is compiled again.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import platformdirs

VARIABLE = "TERMSTRUCT_COMPILE_CACHE"
MOST_BYTES = 2**29

_SUFFIX, _JAX = ".termstruct", "termstruct-jax"
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """The folder, which is made if need be. None if it is turned off, or is not safe to use."""
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    try:
        path = Path(chosen or platformdirs.user_cache_path("termstruct") / "compiled").expanduser()
    except RuntimeError:  # The user has no home folder.
        return None
    return _made_private(path)


def _made_private(path: Path) -> Path | None:
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except OSError:
        return None


def read(name: str) -> bytes | None:
    """The content kept under this name, or None if it is missing, damaged or not to be trusted."""
    if (place := folder()) is None:
        return None
    path = place / f"{name}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # `trim` removes the files that were used longest ago
    return content if hashlib.sha256(content).digest() == checksum else None


def write(name: str, content: bytes) -> None:
    """Keep some content, atomically, so that processes can share the folder."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        # If the disk fills up, `trim` removes the scratch file in its turn.
        with tempfile.NamedTemporaryFile(dir=place, suffix=_SUFFIX, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, place / f"{name}{_SUFFIX}")
    trim(place)


def jax_folder() -> Path | None:
    """Where the command line keeps JAX's own cache, which holds the small functions."""
    place = folder()
    return _made_private(place / _JAX) if place and os.access(place, os.W_OK) else None


def trim(place: Path) -> None:
    """Remove the least recently used of our files until the rest fit in `MOST_BYTES`."""
    files = []
    for path in (*place.glob(f"*{_SUFFIX}"), *(place / _JAX).glob("*")):
        with contextlib.suppress(OSError):  # another process may be trimming too
            about = path.stat()
            files.append((about.st_mtime, about.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


def _is_private(about: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows has no such modes, and a user's profile is private.
        return True
    return about.st_uid == os.getuid() and not about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
