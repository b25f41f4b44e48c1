"""A folder of a command's results, and the record of which files termstruct wrote there.

A name does not show whose a file is. So the record keeps a hash of each file, and a file is
replaced or removed only if it is still exactly what termstruct wrote.
"""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from termstruct.errors import InputError, warn
from termstruct.io.output import FORMATS, write
from termstruct.io.replacing import real_path, replacing, writing_to
from termstruct.io.tables.source import is_saved_result

_RECORD = ".termstruct-files.json"
_LOCK = ".termstruct.lock"
_SEAL = ".seal"  # in the record, beside the names of files


@dataclasses.dataclass
class OutFolder:
    """Where one run of a command writes.

    Attributes:
        path: The folder, which is made only when there is something to write.
        inputs: The paths that the command reads, which are neither overwritten nor removed.
        overwrite: Whether to replace files that are not as termstruct wrote them.
        continued: A saved result that this run carries on from, and so may replace.
        on_wait: Called if another run has the folder, before waiting for it.
    """

    path: Path
    inputs: Sequence[Any] = ()
    overwrite: bool = False
    continued: Path | None = None
    on_wait: Callable[[], None] = lambda: None
    _locks: dict[Path, FileLock] = dataclasses.field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.path = self.path.expanduser()

    @contextlib.contextmanager
    def locked(self, names: Iterable[str], make: bool = False) -> Iterator[None]:
        """Keep other runs away from these files. If the folder is missing, `make` it or do nothing.

        The system holds the locks, so they end with the process, however that ends.
        """
        if make and not self.path.exists():
            if self.path.suffix.lower() in FORMATS:
                warn(f"--out names a folder, so {self.path} will be a folder that holds the files.")
            with writing_to(self.path):
                self.path.mkdir(parents=True, exist_ok=True)
        # Links in two folders may lead to one file. A fixed order avoids a deadlock.
        homes = sorted({real_path(self.path / name).parent for name in (_RECORD, *names)})
        with contextlib.ExitStack() as held:
            for home in filter(Path.is_dir, homes):
                lock = self._locks.setdefault(home, FileLock(home / _LOCK))
                with writing_to(home):
                    try:
                        held.enter_context(lock.acquire(timeout=0))
                    except Timeout:
                        self.on_wait()
                        held.enter_context(lock.acquire())
            yield

    def check(self, names: Sequence[str]) -> None:
        """Refuse to write these files if that would destroy an input or any work of the user's."""
        with self.locked(names):
            present, record = [name for name in names if (self.path / name).exists()], self._record
            for name in present:
                if self._is_among(name, self.inputs):
                    raise InputError(
                        f"{self.path / name} is an input, so it is not overwritten. Change --out."
                    )
            if self.overwrite:
                return
            if theirs := [name for name in present if not self._may_replace(name, record)]:
                it = "it" if len(theirs) == 1 else "them"
                update = " To add dates to fit.tsz, give it as --update." * ("fit.tsz" in theirs)
                raise InputError(
                    f"{self.path} has {', '.join(theirs)}, which termstruct did not write there or "
                    f"which changed since. Nothing was written. Move {it}, change --out, or add "
                    f"--overwrite to replace {it}.{update}"
                )

    def write(self, files: Mapping[str, Any], settings: str | None = None) -> list[str]:
        """Write files by name, and return the names of the earlier files that were removed.

        A content of None marks a file that the command writes on other runs but not on this one.
        The files take their places in order, and only when all of them are ready. `settings`
        describes how they were made, for `is_as_left`.
        """
        names = [name for name, content in files.items() if content is not None]
        with self.locked(names, make=True):
            self.check(names)
            record, new = self._record, {}
            with contextlib.ExitStack() as staged:
                for name in reversed(names):
                    scratch = staged.enter_context(replacing(self.path / name))
                    write(files[name], scratch)
                    new[name] = _hash(scratch)
                # Vouch for the old and the new, in case this run is killed between two files.
                self._keep(record | {x: f"{_hash(self.path / x)} {new[x]}".strip() for x in new})
            stale = [name for name in files if name not in new and (self.path / name).exists()]
            stale = [name for name in stale if not self._is_among(name, self.inputs)]
            removed = [name for name in stale if self._remove(name, record)]
            new |= {} if settings is None else {_SEAL: _seal(new, settings)}
            self._keep({name: x for name, x in record.items() if name not in removed} | new)
        return removed

    def is_as_left(self, names: Iterable[str], settings: str) -> bool:
        """Whether one whole run wrote all these files and no others, with these settings."""
        hashes = {name: _hash(self.path / name) for name in names}
        return self._record.get(_SEAL) == _seal(hashes, settings)

    def continues(self, name: str) -> bool:
        """Whether this file is the saved result that the run carries on from."""
        return (self.path / name).exists() and self._is_among(name, [self.continued])

    @property
    def _record(self) -> dict[str, str]:
        """The hashes that each file may have. A missing or damaged record vouches for none."""
        try:
            return dict(json.loads((self.path / _RECORD).read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def _keep(self, record: dict[str, str]) -> None:
        write(json.dumps(record, indent=1), self.path / _RECORD)

    def _is_among(self, name: str, paths: Iterable[Any]) -> bool:
        sources = (Path(path).expanduser() for path in paths if path)
        return any(source.exists() and source.samefile(self.path / name) for source in sources)

    def _is_ours(self, name: str, record: Mapping[str, str]) -> bool:
        return _hash(self.path / name) in str(record.get(name, "")).split()

    def _may_replace(self, name: str, record: Mapping[str, str]) -> bool:
        path = self.path / name
        # Earlier releases recorded a calibration's chart, but not the saved result beside it.
        unlisted = name not in record and path.with_suffix(".png").name in record
        return (
            self._is_ours(name, record)
            or self.continues(name)
            or (unlisted and is_saved_result(str(path)))
        )

    def _remove(self, name: str, record: Mapping[str, str]) -> bool:
        """Remove a file if it is as termstruct wrote it, and say whether it is gone."""
        if self._is_ours(name, record):
            with contextlib.suppress(OSError):
                real_path(self.path / name).unlink()  # a link stays, for the next run that needs it
                return True
        warn(
            f"{self.path / name} is not from this run. It may be yours, so it was kept. Remove it "
            "if it is out of date."
        )
        return False


def _seal(hashes: Mapping[str, str], settings: str) -> str:
    return hashlib.sha256(json.dumps([settings, hashes], sort_keys=True).encode()).hexdigest()


def _hash(path: Path) -> str:
    """A file's hash, or "" if it cannot be read."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return ""
