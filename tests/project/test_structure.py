"""Imports point only down the list in `src/lib.rs`, and the lower modules keep to their jobs."""

import re

import pytest
from conftest import ROOT

SOURCE = ROOT / "src"
ROWS = re.findall(r"^//! \| (\[?`.*?) \|", (SOURCE / "lib.rs").read_text(), re.MULTILINE)
LEVELS = {module: level for level, row in enumerate(ROWS) for module in re.findall(r"`(\w+)`", row)}
MAY_NOT_USE = {
    "sketch": r"std::(fs|io|net|thread)\b|::now\(\)|\.elapsed\(\)|\basync\b|\brand::",
    "store": r"\btonic\b|crate::(api|sketch)\b",
    "nats": r"\btonic\b|crate::(api|sketch)\b",
    "engine": r"\btonic\b|crate::api\b",
}


def code_of(module):
    """Each of its files, without comments and tests."""
    paths = [SOURCE / f"{module}.rs", *(SOURCE / module).rglob("*.rs")]
    for path in paths:
        if "tests" not in path.relative_to(SOURCE).with_suffix("").parts:
            code = re.split(r"#\[cfg\((?:all\()?test\b.*\n(?:pub\S* )?mod \w+ \{", path.read_text())[0]
            yield path.relative_to(ROOT), re.sub(r"//.*", "", code)


def imports(code):
    lists = re.findall(r"\bcrate::\{(.*?)\};", code, re.DOTALL)
    return set(re.findall(r"\bcrate::(\w+)", code)) | {name for text in lists for name in re.findall(r"\w+", text)}


def test_the_list_has_every_module():
    assert set(LEVELS) == {path.stem for path in SOURCE.glob("*.rs")} - {"lib", "main", "testing"}


def test_imports_are_found():
    assert imports("use crate::{oracle,\n sketch}; fn f() { crate::cli::main() }") == {"oracle", "sketch", "cli"}
    assert "engine" in set().union(*(imports(code) for _, code in code_of("server")))


@pytest.mark.parametrize("module", LEVELS)
def test_imports_point_down(module):
    above = {other for other, level in LEVELS.items() if level < LEVELS[module]}
    for path, code in code_of(module):
        assert not imports(code) & above, path
        climbs = "super::" * (len(path.parts) - 1)
        assert climbs not in code, f"{path} leaves its module by `super`"


@pytest.mark.parametrize("module", MAY_NOT_USE)
def test_a_module_keeps_to_its_job(module):
    for path, code in code_of(module):
        assert not re.search(MAY_NOT_USE[module], code), path
