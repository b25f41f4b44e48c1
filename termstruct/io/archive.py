"""The file format of saved results: a zip archive of one JSON document and NumPy arrays.

docs/formats.md describes it. Nothing is pickled, so loading a file cannot run code. The caller's
schema decides which classes a file may hold.
"""

import dataclasses
import datetime as dt
import json
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from termstruct import __version__
from termstruct.errors import InputError, TermstructError
from termstruct.io.output import PathLike
from termstruct.io.replacing import replacing
from termstruct.io.tables.source import SAVED_DOCUMENT
from termstruct.market.screening import as_strings

FORMAT = "termstruct"
VERSION = 3

TakeApart = Callable[[object], tuple[str, dict[str, Any]] | None]
"""Returns an object's tag and fields, or None if the schema does not list its class."""
Rebuild = Callable[[str, dict[str, Any]], object]
"""Builds an object from its tag and fields."""


def save(path: PathLike, content: Any, take_apart: TakeApart) -> None:
    """Write nested lists, dicts, arrays, tables and any objects that `take_apart` knows."""
    encoder = _Encoder(take_apart)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "content": encoder.encode(content),
    }
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(SAVED_DOCUMENT, json.dumps(document))
        for number, array in enumerate(encoder.arrays):
            archive.compression = _compression(array)
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _compression(array: np.ndarray) -> int:
    """Estimates have random digits. Deflating them would take most of the time, and save little."""
    sample = array.flat[(middle := array.size // 2) : middle + 2**13].tobytes()
    shrinks = len(zlib.compress(sample, 1)) < 0.8 * len(sample)
    return zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED


def load(
    path: PathLike, rebuild: Callable[[int, str, dict[str, Any]], object]
) -> tuple[object, int]:
    """Return the content that `save` wrote, and the version of the file's format.

    `rebuild` takes that version, and then the arguments of a `Rebuild`.
    """
    if not Path(path).expanduser().is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            document = json.loads(archive.read(SAVED_DOCUMENT))
            if document["format"] != FORMAT:
                raise ValueError("it has another format")
            if document["version"] > VERSION:
                raise InputError(
                    f"{path} has format {document['version']}, from termstruct "
                    f"{document['written_by']}. This one reads up to {VERSION}. Upgrade termstruct."
                )
            decoder = _Decoder(archive, partial(rebuild, document["version"]))
            return decoder.decode(document["content"]), document["version"]
    except TermstructError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        AttributeError,
        MemoryError,
    ) as error:
        raise InputError(
            f"{path} is damaged, or was not saved by termstruct ({error}). Save it again."
        ) from None


def flatten(content: Any) -> list[Any]:
    """Convert nested dataclasses, tables and arrays to JSON text and arrays, ready for hashing."""
    encoder = _Encoder(_any_dataclass)
    return [json.dumps(encoder.encode(content)), *encoder.arrays]


def _any_dataclass(value: object) -> tuple[str, dict[str, Any]] | None:
    if not dataclasses.is_dataclass(value):
        return None
    names = [field.name for field in dataclasses.fields(value) if field.compare]
    return type(value).__name__, {name: getattr(value, name) for name in names}


class _Encoder:
    """Converts values to JSON, and collects their arrays to be stored separately."""

    def __init__(self, take_apart: TakeApart) -> None:
        self.take_apart = take_apart
        self.arrays: list[np.ndarray] = []

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar unchanged, and any other value as {"type": ..., ...}."""
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            value = value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if record := self.take_apart(value):
            return {"type": "object", "class": record[0], "fields": self.encode(record[1])}
        if isinstance(value, list | tuple):
            kind = "list" if isinstance(value, list) else "tuple"
            return {"type": kind, "items": [self.encode(item) for item in value]}
        if isinstance(value, dict):
            return {"type": "dict", "items": self.encode([list(pair) for pair in value.items()])}
        if isinstance(value, np.ndarray | jax.Array):
            self.arrays.append(np.asarray(value))
            return {"type": "array", "file": f"{len(self.arrays) - 1}.npy"}
        if isinstance(value, dt.date):
            kind = "timestamp" if isinstance(value, dt.datetime) else "date"
            return {"type": kind, "iso": value.isoformat()}
        if isinstance(value, pd.Period):
            return {"type": "period", "text": str(value), "frequency": value.freqstr}
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            axes = {"index": self.encode(value.index), "names": self.encode(value.columns)}
            return {"type": "frame", "columns": columns, **axes}
        if isinstance(value, pd.Index):
            return {"type": "index", "name": value.name, "values": self._column(value.to_series())}
        if isinstance(value, pd.Series):
            return {
                "type": "series",
                "name": self.encode(value.name),
                "frame": self.encode(value.to_frame(0)),
            }
        remedy = "Convert it to text or a number."
        if dataclasses.is_dataclass(value):
            remedy = "Register the model, and list any basis of its own in results/schema.toml."
        raise InputError(f"Cannot save a {type(value).__name__}. {remedy}")

    def _column(self, column: pd.Series) -> dict[str, Any]:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            return {"values": self.encode(column.to_numpy())}
        codes, distinct = pd.factorize(column)
        return {
            "dtype": str(column.dtype),
            "codes": self.encode(codes.astype(np.int32)),
            "distinct": self.encode(list(distinct)),
        }


class _Decoder:
    """The inverse of `_Encoder`."""

    def __init__(self, archive: zipfile.ZipFile, rebuild: Rebuild) -> None:
        self.archive, self.rebuild = archive, rebuild

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "list":
                return [self.decode(item) for item in node["items"]]
            case "tuple":
                return tuple(self.decode(item) for item in node["items"])
            case "dict":
                return dict(self.decode(node["items"]))
            case "array":
                with self.archive.open(node["file"]) as member:
                    return np.lib.format.read_array(member, allow_pickle=False)
            case "timestamp":
                return pd.Timestamp(node["iso"])
            case "date":
                return dt.date.fromisoformat(node["iso"])
            case "period":
                return pd.Period(node["text"], node["frequency"])
            case "index":
                values = self._column(node["values"])
                return pd.Index(values, dtype=values.dtype, name=node["name"])
            case "frame":
                index = self.decode(node["index"])
                columns = {i: self._column(column) for i, column in enumerate(node["columns"])}
                frame = pd.DataFrame(columns, range(len(index)))
                return frame.set_axis(index).set_axis(self.decode(node["names"]), axis=1)
            case "series":
                return self.decode(node["frame"])[0].rename(self.decode(node["name"]))
            case "object":
                return self.rebuild(node["class"], self.decode(node["fields"]))
        raise ValueError(f"unknown type {node['type']!r}")

    def _column(self, node: dict[str, Any]) -> pd.Series:
        if "values" in node:
            return pd.Series(self.decode(node["values"]))
        distinct = pd.Series([*self.decode(node["distinct"]), None], dtype=object)
        if node["dtype"].startswith("datetime64"):
            distinct = pd.to_datetime(distinct, utc=True)
        typed = as_strings(distinct) if node["dtype"] == "str" else distinct.astype(node["dtype"])
        return typed.take(self.decode(node["codes"])).reset_index(drop=True)
