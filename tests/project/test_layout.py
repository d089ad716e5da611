"""The rules of `docs/architecture.md` that the source can be checked against."""

import ast
from pathlib import Path

import pytest

import torch_newton_cg

PACKAGE = Path(torch_newton_cg.__file__).parent
FILES = {str(path.relative_to(PACKAGE)): path for path in sorted(PACKAGE.rglob("*.py"))}
# A layer may import those after it.
LAYERS = (
    "__init__ _legacy parts theory sklearn losses training monitoring optimizer batch solvers "
    "linear "
    "autograd tracing method kernels data core"
).split()


def nodes(name, kind):
    return [node for node in ast.walk(ast.parse(FILES[name].read_text())) if isinstance(node, kind)]


def imported_layers(name):
    for node in nodes(name, ast.ImportFrom):
        path = node.module.split(".") if node.module else []
        if node.level:
            path = [*Path(name).parts[: -node.level], *path]
        elif path.pop(0) != "torch_newton_cg":
            continue
        yield from path[:1] or (alias.name for alias in node.names)


@pytest.mark.parametrize("name", FILES)
def test_imports_point_down(name):
    own = Path(name).parts[0].removesuffix(".py")
    assert set(imported_layers(name)) <= set(LAYERS[LAYERS.index(own) :])


@pytest.mark.parametrize("name", FILES)
def test_no_module_reads_anothers_private_names(name):
    attributes = nodes(name, ast.Attribute)
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes(name, ast.FunctionDef)}
    used = {node.attr for node in attributes}
    used |= {alias.name for node in nodes(name, ast.ImportFrom) for alias in node.names}
    private = {word for word in used - own if word.startswith("_") and not word.endswith("__")}
    documented = {"_replace", "_legacy"}  # A named tuple's method, and a module of the package.
    # torch has no public way to ask whether DDP is in `join()`, or a tensor was changed in place.
    private -= {"_join_config", "_version"}
    assert not {word for word in private - documented if not word.startswith("_foreach_")}
