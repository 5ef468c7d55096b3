import ast
import sys

import pytest
from consortium import ROOT, finish, hospitals, save, spawn

import cipherfill

LAYERS = ["core", "crypto", "storage", "tasks", "flows", "report", "cli"]
MAY_IMPORT = {layer: set(LAYERS[: i + 1]) for i, layer in enumerate(LAYERS)} | {"crypto": {"crypto"}}
PURE = {"os", "io", "pathlib", "shutil", "socket", "subprocess", "fsspec", "prefect"}
FORBIDDEN = {
    "core": PURE | {"tenseal", "cryptography"},
    "crypto": PURE | {"pandas"},
    "storage": {"prefect", "tenseal"},
}


def imports(layer):
    """(file, layer or None, library or None) for each import, however deep."""
    for path in (ROOT / layer).rglob("*.py"):
        package = path.relative_to(ROOT).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, None, each.name.split(".")[0]) for each in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield path, None, node.module.split(".")[0]
            elif isinstance(node, ast.ImportFrom):
                target = [
                    *package[: len(package) + 1 - node.level],
                    *(node.module or node.names[0].name).split("."),
                ]
                yield path, target[0], None


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downward(layer):
    found = list(imports(layer))
    assert found
    banned = FORBIDDEN.get(layer, set()) | {"pickle", "marshal", "cipherfill"}
    assert [each for each in found if each[1] not in {None, *MAY_IMPORT[layer]} or each[2] in banned] == []


def modules_after(*arguments):
    script = (
        "import atexit, sys; from cipherfill.cli.main import main; "
        "atexit.register(lambda: print('\\n', *sys.modules)); main()"
    )
    return set(
        finish(spawn(*arguments, command=[sys.executable, "-P", "-c", script])).splitlines()[-1].split()
    )


def test_help_imports_nothing_heavy():
    assert modules_after("--help") & {"typer", "prefect", "pandas", "tenseal", "numpy"} == {"typer"}


def test_no_prefect_means_no_prefect(tmp_path):
    modules = modules_after("impute", *save(hospitals(), tmp_path), "--out", tmp_path / "out", "--no-prefect")
    assert modules & {"tenseal", "prefect"} == {"tenseal"}


def test_every_public_name_loads():
    assert [getattr(cipherfill, name).__name__ for name in cipherfill.__all__] == cipherfill.__all__
