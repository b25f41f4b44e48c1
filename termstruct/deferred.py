"""Fields of a dataclass whose values are built when they are first read.

Building a pandas table takes a large share of the time of one date's fit, and many are never read.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class _Call(functools.partial):
    """A call that has not been made yet."""


def deferred(
    build: Callable[Arguments, Value], *args: Arguments.args, **kwargs: Arguments.kwargs
) -> Value:
    """Stand in for the result of a call, as the value of a field that is `deferrable`.

    The arguments must not change afterwards. They are pickled with the field's owner.
    """
    return cast(Value, _Call(build, *args, **kwargs))


def deferrable(*fields: str) -> Callable[[type[Value]], type[Value]]:
    """A decorator, to go above `dataclass`, that lets these fields be given `deferred` values.

    `dataclasses.replace` reads every field that it keeps, and so builds it.
    """

    def decorate(cls: type[Value]) -> type[Value]:
        for name in fields:
            setattr(cls, name, _field(name))
        return cls

    return decorate


def _field(name: str) -> property:
    def read(owner: object) -> Any:
        if isinstance(value := vars(owner)[name], _Call):
            value = vars(owner)[name] = value()
        return value

    def write(owner: object, value: Any) -> None:
        vars(owner)[name] = value

    return property(read, write)
