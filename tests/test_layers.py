"""Imports point one way: command line → pipeline → stages."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SHARED = {"data", "numerics", "jit", "settings"}  # what any stage may import


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", sorted(path.stem for path in (ROOT / "stages").glob("[a-z]*")))
def test_a_stage_knows_no_other_stage_no_pipeline_and_no_files(part):
    for path in [*(ROOT / "stages").glob(f"{part}.py"), *(ROOT / "stages" / part).rglob("*.py")]:
        for name in imports(path):
            assert name[0] not in {"dask", "distributed", "zarr", "xarray", "pyarrow", "fsspec"}, path
            if name[0] == "fpfpipe":
                assert name[1] == "stages", path
                assert part == "flow" or name[2] in SHARED | {part}, path


def test_numerics_knows_only_how_kernels_are_compiled():
    for path in (ROOT / "stages" / "numerics").glob("*.py"):
        assert all(name[2] in {"numerics", "jit"} for name in imports(path) if name[0] == "fpfpipe"), path


def test_nothing_imports_the_command_line():
    importers = {
        path.relative_to(ROOT).as_posix()
        for path in (ROOT / "pipeline").rglob("*.py")
        for name in imports(path)
        if "cli" in name[:2] and path.parent.name != "cli"
    }
    assert importers == {"pipeline/__main__.py"}


@pytest.mark.parametrize("part", ["store", "inputs"])
def test_the_store_and_the_inputs_know_nothing_of_dask(part):
    for path in (ROOT / "pipeline" / part).rglob("*.py"):
        assert not any(
            {"dask", "distributed", "graph", "clusters"} & set(name[:2]) for name in imports(path)
        ), path
