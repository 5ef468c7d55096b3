import ast
import sys
import tomllib
from collections import Counter, defaultdict
from graphlib import TopologicalSorter

import pytest
from consortium import ROOT, finish, hospitals, save, spawn

import cipherfill

LAYERS = ["core", "crypto", "storage", "tasks", "report", "flows", "cli"]
MAY_IMPORT = {layer: set(LAYERS[: i + 1]) for i, layer in enumerate(LAYERS)} | {"crypto": {"crypto"}}
PURE = {"os", "io", "pathlib", "shutil", "socket", "subprocess", "fsspec", "prefect"}
FORBIDDEN = {
    "core": PURE | {"tenseal", "cryptography"},
    "crypto": PURE | {"pandas"},
    "storage": {"prefect", "tenseal"},
}
# The loose files of `core` that are not named here come first.
ROOMS = [
    ["study"],
    ["cells"],
    ["privacy"],
    ["methods"],
    ["choice", "findings", "analyses"],
    ["noisy"],
    ["site"],
    ["moved"],
    ["estimator"],
]
MAX_FILES = 20
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imports(module):
    """Our modules and the libraries that it imports, however deep in a function."""
    path, ours, libraries = SOURCES[module], set(), set()
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            libraries |= {each.name.split(".")[0] for each in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            libraries.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            source = ".".join(filter(None, [*package[: len(package) + 1 - node.level], node.module]))
            named = (f"{source}.{each.name}" for each in node.names)
            ours |= {each if each in SOURCES else source for each in named}
    return ours, libraries


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downward(layer):
    found = {module: imports(module) for module in SOURCES if module.split(".")[0] == layer}
    assert found
    banned = FORBIDDEN.get(layer, set()) | {"pickle", "marshal", "cipherfill"}
    for module, (ours, libraries) in found.items():
        assert {each.split(".")[0] for each in ours} <= MAY_IMPORT[layer], module
        assert not libraries & banned, module


def test_no_files_import_each_other_in_a_circle():
    in_order = TopologicalSorter({module: imports(module)[0] for module in SOURCES}).static_order()
    assert set(in_order) == set(SOURCES)


def room_of(module):
    """The folder of `core` that holds it, or else the module itself."""
    return ".".join(module.split(".")[:2])


def test_each_room_of_core_imports_only_those_before_it():
    floors = {f"core.{room}": k for k, rooms in enumerate(ROOMS, start=1) for room in rooms}
    for module in (each for each in SOURCES if each.startswith("core.")):
        room = room_of(module)
        assert room in floors or SOURCES[module].parent.name == "core", module
        for other in {room_of(each) for each in imports(module)[0]} - {room}:
            assert floors.get(other, 0) < max(floors.get(room, 0), 1), f"{module} imports {other}"


def test_no_folders_import_each_other_in_a_circle():
    graph = defaultdict(set)
    for module in SOURCES:
        for other in imports(module)[0]:
            ours, theirs = module.split("."), other.split(".")
            depth = next(
                (k for k, pair in enumerate(zip(ours, theirs, strict=False)) if len(set(pair)) > 1), None
            )
            if depth is not None:
                graph[".".join(ours[: depth + 1])].add(".".join(theirs[: depth + 1]))
    assert "core.noisy" in graph["core.site"]
    TopologicalSorter(graph).prepare()


def test_no_folder_is_crowded():
    files = [*SOURCES.values(), *(ROOT / "tests").rglob("*.py"), *(ROOT / "benchmarks").rglob("*.py")]
    sizes = Counter(path.parent for path in files)
    assert [folder for folder, size in sizes.items() if size > MAX_FILES] == []


def test_the_wheel_has_every_folder():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(["cipherfill", *path.relative_to(ROOT).parts[:-1]]) for path in SOURCES.values()}
    assert set(listed) == {"cipherfill", *folders}


def modules_after(*arguments):
    script = (
        "import atexit, sys; from cipherfill.cli.main import main; "
        "atexit.register(lambda: print('\\n', *sys.modules)); main()"
    )
    return set(
        finish(spawn(*arguments, command=[sys.executable, "-P", "-c", script])).splitlines()[-1].split()
    )


def test_help_imports_nothing_heavy():
    assert modules_after("--help") & {"typer", "prefect", "pandas", "tenseal", "numpy", "sklearn"} == {
        "typer"
    }


def test_no_prefect_means_no_prefect(tmp_path):
    modules = modules_after("impute", *save(hospitals(), tmp_path), "--out", tmp_path / "out", "--no-prefect")
    assert modules & {"tenseal", "prefect"} == {"tenseal"}


def test_every_public_name_loads():
    assert [getattr(cipherfill, name).__name__ for name in cipherfill.__all__] == cipherfill.__all__
