"""A hash of all the code that a call of one of our own functions could run, without running it."""

import importlib.util
import io
import os
import pickle
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from termstruct import __version__
from termstruct.runtime.checkpoint import digest

_COVERED = ("termstruct", "builtins", "copyreg", "numpy", "jax", "jaxlib", "equinox")
_TRACED_LIBRARIES = ("numpyro", "equinox", "scipy", "numpy")


def fingerprint(module: str, arguments: Any) -> str | None:
    """The hash for a function of this module. None if the call involves any of the user's code."""
    pickler = _OwnPickler(file := io.BytesIO())
    try:
        pickler.dump(arguments)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError):
        return None
    if _FILES is None or not module.startswith("termstruct."):
        return None
    return digest(_FILES, file.getvalue().hex(), *sorted(_definitions({module, *pickler.modules})))


class _OwnPickler(pickle.Pickler):
    """Refuses a user's classes and functions, since no key could tell when those are edited."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # so that the bytes do not depend on which equal objects are identical
        self.modules: set[str] = set()

    def reducer_override(self, thing: Any) -> Any:
        if callable(thing) and hasattr(thing, "__qualname__"):
            self.modules.add(module := str(getattr(thing, "__module__", None)))
            if module.partition(".")[0] not in _COVERED:
                raise pickle.PicklingError
        return NotImplemented


def _definitions(modules: set[str]) -> Iterator[str]:
    """The constants and functions of these modules and those that they use, as they are now.

    Without this, a process that had patched one would leave its code behind for all later ones.
    """
    seen = set()
    while modules:
        seen.add(name := modules.pop())
        if not name.startswith("termstruct.") or name.startswith("termstruct.runtime"):
            continue
        members = list(vars(sys.modules[name]).items()) if name in sys.modules else []
        for key, value in members:  # The list grows by the members of each class.
            value = getattr(value, "__func__", value.fget if isinstance(value, property) else value)
            if isinstance(value, int | float | str) and "__" not in key:
                yield f"{name} {key} {value!r}"
            elif isinstance(value, types.FunctionType):
                yield f"{name} {key} {value.__module__} {value.__qualname__}"
            elif isinstance(value, type) and value.__module__ == name and "." not in key:
                members += [(f"{key}.{member}", x) for member, x in list(vars(value).items())]
            if isinstance(value, types.FunctionType | type):
                modules |= {str(value.__module__)} - seen
            elif isinstance(value, types.ModuleType) and not hasattr(value, "__path__"):
                modules |= {value.__name__} - seen


def _file_hash() -> str | None:
    """A hash of the sizes and dates of our source files, and of the libraries that they trace."""
    if not (files := sorted(map(str, Path(__file__).parents[1].rglob("*.py")))):
        return None  # as in a zipped or frozen program
    specs = filter(None, map(importlib.util.find_spec, _TRACED_LIBRARIES))
    files += [spec.origin for spec in specs if spec.origin]
    stamps = ((path, os.stat(path)) for path in files if os.path.exists(path))
    return digest(__version__, *(f"{path} {x.st_size} {x.st_mtime_ns}" for path, x in stamps))


# This is taken on import, so that it describes the code that runs even after an upgrade.
_FILES = _file_hash()
