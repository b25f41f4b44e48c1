"""Compiled code is kept between processes, safely, and is never stale."""

import dataclasses
import functools
import os
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import termstruct as ts
from termstruct.estimation.least_squares import projection
from termstruct.estimation.least_squares.search import search
from termstruct.runtime import fingerprint, notice, programs, store
from termstruct.runtime.execution import running
from termstruct.runtime.kernel import Kernel, forget_programs

NEW_PROCESS = """
import jax, numpy as np, termstruct as ts
from termstruct.runtime import programs
before, traced, lower = dict(jax.config.values), [], programs._lower
programs._lower = lambda *x: traced.append(x[0]) or lower(*x)
fit = ts.fit(ts.example("euro-swaps"), "mcculloch")
assert dict(jax.config.values) == before
print(len(traced), repr(fit.stats.rmse_bp.item()))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(store.VARIABLE, str(tmp_path / "code"))
    return tmp_path / "code"


@pytest.fixture
def compiled(monkeypatch):
    """One entry for each compilation."""
    made, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *x: made.append(1) or compile_(*x))
    return made


@dataclasses.dataclass(frozen=True)
class UsersModel:
    power = 2


def raised(model, x):
    return x**model.power


def test_a_new_process_neither_traces_nor_compiles(tmp_path):
    """The model calls LAPACK, which a process that has traced nothing must still find."""
    own = {k: x for k, x in os.environ.items() if not k.startswith(("TERMSTRUCT_", "JAX_"))}
    own |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", NEW_PROCESS], env=own, text=True).split()
        for _ in range(2)
    )
    assert (int(first[0]) > 0, int(second[0]), second[1]) == (True, 0, first[1])
    assert next(tmp_path.rglob("compiled")).stat().st_mode & 0o777 == 0o700


def test_an_edit_to_a_users_model_is_never_missed(folder, compiled, monkeypatch):
    def again():
        forget_programs()
        return Kernel(raised, static=1)(UsersModel(), np.array([2.0, 3.0])).tolist()

    assert (again(), again(), len(compiled)) == ([4, 9], [4, 9], 1)
    monkeypatch.setattr(UsersModel, "power", 3)
    assert (again(), len(compiled)) == ([8, 27], 2)


def test_only_calls_of_our_own_code_skip_the_tracing(monkeypatch):
    class Edited(ts.Svensson): ...

    def key(*static, name=search.name):
        structure, device = jax.tree.structure(()), jax.devices()[:1]
        return programs._pointer_name(
            name, programs.Signature(static, structure, (), device, "usual")
        )

    usual = key(ts.Svensson())
    assert usual == key(ts.Svensson()) != key(ts.Svensson(compounding="annual"))
    assert {
        key(Edited()),
        key(UsersModel()),
        key(functools.cache(raised)),
        key(name="mine.kernel"),
    } == {None}
    for owner, name, value in (
        (fingerprint, "_FILES", "after an upgrade"),
        (ts.NelsonSiegelCurve, "loadings", staticmethod(lambda t, tau: [t])),
        (projection, "SHRINKAGE", 0.0),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            assert key(ts.Svensson()) not in (usual, None)
    assert key(ts.Svensson()) == usual


def test_a_model_can_be_debugged_without_compiling(compiled):
    with jax.disable_jit():
        found = Kernel(lambda x: x + float(x > 0), static=0)(np.array([2.0]))
    assert (found.tolist(), compiled) == ([3], [])


@pytest.mark.parametrize("harm", ["cut short", "open to others", "in an open folder", "turned off"])
def test_code_that_cannot_be_trusted_is_compiled_again(folder, compiled, monkeypatch, harm):
    Kernel(raised, static=1)(UsersModel(), np.ones(2))
    (file,) = folder.iterdir()
    if harm == "cut short":
        file.write_bytes(file.read_bytes()[:-9])
    elif harm == "turned off":
        monkeypatch.setenv(store.VARIABLE, "off")
    else:
        (file if harm == "open to others" else folder).chmod(0o777)
    assert Kernel(raised, static=1)(UsersModel(), np.array([2.0, 3.0])).tolist() == [4, 9]
    assert len(compiled) == 2


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(store.VARIABLE, str(tmp_path / "file/code"))
    assert Kernel(raised, static=1)(UsersModel(), np.array([3.0])).tolist() == [9]


def test_the_command_lines_folder_is_private_too(folder):
    assert store.jax_folder().stat().st_mode & 0o777 == 0o700
    store.jax_folder().chmod(0o775)
    assert store.jax_folder() is None


def test_the_folder_drops_what_was_used_longest_ago_and_nothing_of_the_users(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    (store.folder() / "thesis.tex").write_bytes(bytes(9000))
    for age, name in enumerate("cba"):
        store.write(name, bytes(1000))
        os.utime(folder / f"{name}.termstruct", (0, 1000 - age))
    assert store.read("a")
    store.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "thesis"]


@pytest.mark.parametrize(("progress", "lines"), [(True, 1), (False, 0), (None, 0)])
def test_a_job_says_once_that_it_is_compiling(folder, monkeypatch, capsys, progress, lines):
    def slow(x):
        time.sleep(0.1)
        return x

    monkeypatch.setattr(notice, "PATIENCE", 0)
    monkeypatch.setattr(notice, "in_notebook", lambda: False)
    with running(progress=progress):
        for size in (2, 3):
            Kernel(slow, static=0)(np.ones(size))
    assert capsys.readouterr().err.count("is compiling") == lines


def test_a_kernel_chooses_how_hard_the_compiler_tries(folder, monkeypatch):
    asked, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setenv("XLA_FLAGS", "")
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda code, x: asked.append(x) or compile_(code, x)
    )
    for size, options in [(1, {"brief": True}), (2, {"brief": True}), (2, {"thorough": True})]:
        Kernel(raised, static=1, **options)(UsersModel(), np.ones(size))
    assert [x and x["xla_backend_optimization_level"] for x in asked] == [0, 1, None]
