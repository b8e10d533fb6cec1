"""Imports point only down the list in `src/lib.rs`, no folder has a cycle, and modules keep to their jobs."""

import re

import pytest
from conftest import ROOT
from imports import Crate, read_modules

SOURCE = ROOT / "src"
CRATE = Crate(read_modules(SOURCE))
ROWS = re.findall(r"^//! \| (\[?`.*?) \|", (SOURCE / "lib.rs").read_text(), re.MULTILINE)
LEVELS = {module: level for level, row in enumerate(ROWS) for module in re.findall(r"`(\w+)`", row)}
FOLDERS = sorted({module[:-1] for module in CRATE.modules})

CLOCK_OR_IO = r"std::(fs|net|thread)\b|::now\(\)|\.elapsed\(\)|\basync\b|\brand::"
PROTOBUF = r"\btonic\b|\bpb\b"
MAY_NOT_CONTAIN = {
    "sketch": CLOCK_OR_IO + r"|std::io\b",
    "state": CLOCK_OR_IO,
    "storage": PROTOBUF,
    "nats": PROTOBUF,
    "engine": PROTOBUF,
    "standalone": PROTOBUF,
    "service": PROTOBUF + r"|\bhttp::",
}
# These are below the module in the list, and still not for it to use.
MAY_NOT_IMPORT = {
    "input": {"client", "wire"},
    "frontend": {"engine", "tenancy", "state", "budget", "standalone", "storage"},
    "engine": {"storage", "nats", "wire"},
    "storage": {"sketch", "wire"},
    "nats": {"sketch", "wire"},
}


def files_of(top):
    return [module for module in CRATE.modules if module[0] == top]


def test_the_list_has_every_module():
    assert set(LEVELS) == {module[0] for module in CRATE.modules}


def test_a_cycle_is_found_through_re_exports_and_qualified_paths():
    modules = {
        ("m",): "mod a; mod b; mod c; pub use b::{Second as Renamed}; pub use c::*; struct Own;",
        ("m", "a"): "use super::{Own, Renamed};",
        ("m", "b"): "pub struct Second(crate::m::Third);",
        ("m", "c"): "use super::a::{self}; pub struct Third;",
    }
    assert set(Crate(modules).cycle(("m",))) == {"a", "b", "c"}
    assert Crate({**modules, ("m", "c"): "use super::Own; pub struct Third;"}).cycle(("m",)) is None
    assert ("engine", "registry") in CRATE.imports(("standalone",))


@pytest.mark.parametrize("folder", FOLDERS, ids="/".join)
def test_a_folder_has_no_import_cycle(folder):
    assert CRATE.cycle(folder) is None


@pytest.mark.parametrize("top", LEVELS)
def test_imports_point_down(top):
    forbidden = {other for other, level in LEVELS.items() if level < LEVELS[top]} | MAY_NOT_IMPORT.get(top, set())
    for module in files_of(top):
        assert not {used[0] for used in CRATE.imports(module)} & forbidden, module


@pytest.mark.parametrize("top", MAY_NOT_CONTAIN)
def test_a_module_keeps_to_its_job(top):
    for module in files_of(top):
        assert not re.search(MAY_NOT_CONTAIN[top], CRATE.modules[module]), module


def test_no_kind_knows_another():
    for module in (module for module in CRATE.modules if module[:2] == ("sketch", "kinds") and len(module) > 2):
        kinds = {used[2] for used in CRATE.imports(module) if used[:2] == ("sketch", "kinds") and len(used) > 2}
        assert kinds <= {module[2]}, module


def test_benchmarks_include_no_source_file_by_path():
    for path in (ROOT / "benches").rglob("*.rs"):
        assert not re.search(r'#\[path = "[./]*src/', path.read_text()), path
