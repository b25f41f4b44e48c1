"""Printing to the terminal, and writing a command's output files."""

from __future__ import annotations

import ast
import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import termstruct as ts

if TYPE_CHECKING:
    from termstruct.io.out_folder import OutFolder

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PYTHON_OPTION = re.compile(r"(?<![\w.(-])([a-z_]+)=(\{[^{}]*\}|'[^']*'|\"[^\"]*\"|[\w.]*\w|)")

FLAGS: set[str] = set()
"""The Python options that also have a flag. `with_flags` rewrites them in messages."""


def say(text: object = "", stream: TextIO | None = None) -> None:
    """Print text, with "?" for control codes and for characters that the stream cannot encode.

    The text may come from an input file, which must not be able to control the terminal.
    """
    stream = stream or sys.stdout
    safe = _CONTROL.sub("?", str(text)).encode(stream.encoding or "utf-8", "replace")
    print(safe.decode(stream.encoding or "utf-8"), file=stream, flush=True)


def complain(kind: str, message: str) -> None:
    """Print an error or a warning."""
    say(f"{kind}: {with_flags(message)}", sys.stderr)


def as_flag(name: str) -> str:
    """The flag for a Python option: max_years becomes --max-years."""
    return "--" + name.replace("_", "-")


def with_flags(message: str) -> str:
    """Rewrite the Python options in a message as flags: unit='percent' becomes --unit percent."""

    def rewrite(match: re.Match[str]) -> str:
        name, value = match[1], match[2]
        if name not in FLAGS:
            return match[0]
        if value in ("True", "False", ""):
            return as_flag(f"no_{name}" if value == "False" else name)
        return " ".join(f"{as_flag(name)} {_for_shell(text)}" for text in _arguments(value))

    return _PYTHON_OPTION.sub(rewrite, message).replace(" with until.", " with --drop-after.")


def _arguments(value: str) -> list[str]:
    """Return a flag's arguments for a Python value. A mapping needs the flag once for each pair."""
    try:
        parsed = ast.literal_eval(value)
    except (ValueError, SyntaxError):
        parsed = value
    if not isinstance(parsed, dict):
        return [parsed if isinstance(parsed, str) else value]
    lists = {name: x if isinstance(x, list) else [x] for name, x in parsed.items()}
    return [f"{name}={item}" for name, items in lists.items() for item in items]


def _for_shell(text: str) -> str:
    """Quote an argument if a shell needs that, in double quotes if it has single ones itself."""
    return f'"{text}"' if "'" in text and not re.search(r'["$`\\!]', text) else shlex.quote(text)


def say_reading(source: object, description: object, notes: Iterable[str]) -> None:
    """Print what was read from a file, and the notes on what was assumed or left out."""
    say(f"Read {source}: {description}")
    for note in notes:
        say("  " + with_flags(note).replace("\n", "\n  "))
    say()


def say_quotes(source: object, quotes: ts.Quotes, told: Sequence[str] = ()) -> None:
    """Print a description of the quotes that were read, and the notes not `told` already."""
    from termstruct.market.quotes import arrays_of

    say_reading(source, arrays_of(quotes).description, (x for x in quotes.notes if x not in told))


def out_folder(
    out: Path | None, overwrite: bool, inputs: Sequence[Any], names: str = ""
) -> OutFolder | None:
    """The folder of --out. A clash with any of the files in `names` is refused before the work."""
    from termstruct.io.out_folder import OutFolder

    if out is None:
        return None
    waiting = partial(say, f"Waiting for another run that writes to {out}", sys.stderr)
    folder = OutFolder(out, inputs, overwrite, on_wait=waiting)
    if names:
        folder.check(names.split())
    return folder


def write_all(
    folder: OutFolder | None, files: Mapping[str, Any], settings: str | None = None
) -> None:
    """Write tables, figures and pages to the folder by file name, and say so."""
    if folder is None:
        say("\nAdd --out DIR to write the results.")
        return
    removed = folder.write(files, settings)
    written = [name for name, content in files.items() if content is not None]
    say(f"\nWrote {', '.join(written)} to {folder.path}")
    if removed:
        say(f"Removed an earlier run's {', '.join(removed)}")
