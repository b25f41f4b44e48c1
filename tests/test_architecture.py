"""Rules of the design that import-linter cannot check."""

import ast
import dataclasses
import inspect
import warnings
from collections import Counter, defaultdict
from functools import cached_property
from pathlib import Path

import pytest

import termstruct as ts
from termstruct.results.schema import records

SOURCE = Path(ts.__file__).parent
MODULES = {
    path.relative_to(SOURCE).as_posix(): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
}
# The standard library documents these, in spite of their underscores.
STANDARD = {"_replace", "_asdict", "_fields", "_make", "_getframe"}


def defined(node):
    """The name that a node defines, if any."""
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return node.name
    if isinstance(getattr(node, "ctx", None), ast.Store):
        return getattr(node, "id", None) or getattr(node, "attr", None)
    return None


def foreign_privates(modules):
    """Each use of an underscored name that the module's own top-level package does not define."""
    own, found = defaultdict(set), []
    for path, tree in modules.items():
        own[path.split("/")[0]] |= set(map(defined, ast.walk(tree)))
    for path, tree in modules.items():
        package = path.split("/")[0]
        for node in ast.walk(tree):
            names = []
            if isinstance(node, ast.ImportFrom):
                inside = (node.module or "").split(".")[:2] == ["termstruct", package]
                names = [] if inside else [alias.name for alias in node.names]
            elif isinstance(node, ast.Attribute) and node.attr not in own[package] | STANDARD:
                names = [node.attr]
            found += [f"{path}: {x}" for x in names if x.startswith("_") and not x.endswith("__")]
    return found


def test_the_check_sees_another_packages_underscored_members():
    sources = {
        "a/one.py": "class A:\n    _size = 1\n    def f(self): return self._size\ndef _g(): ...",
        "a/two.py": "from termstruct.a.one import _g\nA()._size",
        "b/one.py": "from termstruct.a.one import _g\nA()._size",
    }
    found = foreign_privates({path: ast.parse(text) for path, text in sources.items()})
    assert found == ["b/one.py: _g", "b/one.py: _size"]


def test_no_package_uses_another_packages_underscored_members():
    assert foreign_privates(MODULES) == []


def test_no_class_name_is_used_twice():
    nodes = [node for tree in MODULES.values() for node in ast.walk(tree)]
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, uses in names.items() if uses > 1] == []


def public_functions():
    for package in (ts, ts.insurance, ts.dynamics):
        for name in package.__all__:
            thing = getattr(package, name)
            if inspect.isfunction(thing):
                yield name, thing
            elif inspect.isclass(thing):
                owners = [c for c in thing.__mro__ if c.__module__.startswith("termstruct")]
                for key, member in (item for owner in owners for item in vars(owner).items()):
                    if isinstance(member, property | cached_property):
                        member = getattr(member, "fget", None) or member.func
                    member = getattr(member, "__func__", member)
                    if inspect.isfunction(member) and not key.startswith("_"):
                        yield f"{name}.{key}", member


def test_no_public_function_returns_any_or_hides_its_arguments():
    vague = set()
    for name, function in public_functions():
        signature = inspect.signature(function)
        keywords = [p for p in signature.parameters.values() if p.kind is p.VAR_KEYWORD]
        if str(signature.return_annotation) in ("Any", "typing.Any") or any(
            "Unpack" not in str(p.annotation) for p in keywords
        ):
            vague.add(name)
    assert vague == set()


def test_the_schema_lists_every_field_of_its_classes():
    """A field that the schema left out would be lost, unless it is no part of the value."""
    for tag, (cls, fields, build) in records().items():
        if build is None:
            names = getattr(cls, "_fields", None) or [
                field.name for field in dataclasses.fields(cls) if field.init and field.compare
            ]
            assert set(fields.values()) == set(names), tag


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning])
def test_a_deprecation_at_one_of_our_lines_fails_the_tests(category):
    with pytest.raises(category):
        warnings.warn_explicit("going", category, "cycle.py", 1, "termstruct.market.cycle")
