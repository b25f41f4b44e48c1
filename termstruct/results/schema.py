"""The saved form of results, which does not depend on the names of classes or their fields.

schema.toml lists the records. A model needs no entry: its name and its settings are public, and so
never change. Nor does a new model's curve, which is saved under the model's name.
"""

from __future__ import annotations

import dataclasses
import tomllib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from termstruct.estimation.abridging import abridged, restored
from termstruct.io import archive
from termstruct.io.output import PathLike
from termstruct.registry import MODELS, locate

_OF_A_FIT = "quotes", "estimator", "estimate"


class Record(NamedTuple):
    """One kind of object in a saved file. `fields` maps each key in the file to its attribute."""

    cls: type
    fields: dict[str, str]
    build: Callable[..., Any] | None = None


@cache
def records() -> dict[str, Record]:
    """Every record, by its tag."""
    found = {}
    for tag, entry in tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8")).items():
        pairs = (field.split("=") for field in entry["fields"].split())
        build = locate(entry["build"]) if "build" in entry else None
        found[tag] = Record(locate(entry["class"]), {pair[0]: pair[-1] for pair in pairs}, build)
    listed = {record.cls for record in found.values()}
    for name, model in MODELS.items():
        found[f"model/{name}"] = Record(model, {key: key for key in model.setting_names()})
        if model.family not in listed:
            keys = [field.name for field in dataclasses.fields(model.family)]
            found[f"curve-of/{name}"] = Record(model.family, {key: key for key in keys})
    return found


def _with_estimate(change: Callable[..., Any], fields: dict[str, Any]) -> dict[str, Any]:
    """A record's fields. If they are those of a fit, its estimate is changed."""
    if not all(key in fields for key in _OF_A_FIT):
        return fields
    return fields | {"estimate": change(*(fields[key] for key in _OF_A_FIT))}


def write(result: object, path: PathLike) -> None:
    """Save a result."""
    tags = {record.cls: tag for tag, record in records().items()}

    def take_apart(value: object) -> tuple[str, dict[str, Any]] | None:
        if (tag := tags.get(type(value))) is None:
            return None
        fields = {key: getattr(value, name) for key, name in records()[tag].fields.items()}
        return tag, _with_estimate(abridged, fields)

    archive.save(path, result, take_apart)


def read(path: PathLike, upgrade: Callable[[str, dict], Any]) -> tuple[object, int]:
    """What a saved file holds, and the version of its format.

    `upgrade` takes the tag and the fields of a record of an earlier format. It gives today's
    fields, or the whole object if today has no such record.
    """

    def rebuild(version: int, tag: str, values: dict[str, Any]) -> object:
        values = values if version == archive.VERSION else upgrade(tag, values)
        if not isinstance(values, dict):
            return values
        (cls, fields, build), values = records()[tag], _with_estimate(restored, values)
        if build is not None:
            return build(*(values[key] for key in fields))
        return cls(**{fields[key]: value for key, value in values.items()})

    return archive.load(path, rebuild)
