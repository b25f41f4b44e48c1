"""A bound on the memory that all the calls in flight may need together."""

import collections
import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from termstruct.runtime import devices

_SHARE = 0.5  # of a device's memory, which leaves room for the user's own arrays

_freed = threading.Condition()
_in_use: collections.Counter[Any] = collections.Counter()


def budget(device: Any) -> int:
    """The bytes that kernels may use on a device at any one time."""
    return int(_SHARE * devices.memory(device))


@contextlib.contextmanager
def reserving(size: int, used: tuple[Any, ...]) -> Iterator[None]:
    """Wait until each device has `size` bytes to spare. A call too large for that runs alone."""
    with _freed:
        _freed.wait_for(lambda: all(not _in_use[x] or _in_use[x] + size <= budget(x) for x in used))
        _in_use.update(dict.fromkeys(used, size))
    try:
        yield
    finally:
        with _freed:
            _in_use.subtract(dict.fromkeys(used, size))
            _freed.notify_all()
