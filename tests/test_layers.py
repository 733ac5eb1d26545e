import ast
from pathlib import Path

import nbdask

PACKAGE = Path(nbdask.__file__).parent
SHARED = "warning_log errors version arrays phasor cache textfile content tables"
STEPS = """physics timing io preprocess search statistics problem candidates inference store report cluster
    pipeline"""
LAYERS = f"{SHARED} {STEPS} planning campaign cli"
ORDER = [*LAYERS.split(), "__init__", "__main__"]


def imports():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "nbdask":
                yield from ((path, layer, ["nbdask", each.name]) for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield path, layer, node.module.split(".")
            elif isinstance(node, ast.Import):
                yield from ((path, layer, each.name.split(".")) for each in node.names)


def test_each_layer_imports_only_from_those_above_it():
    ours = [(path, layer, module[1]) for path, layer, module in imports() if module[0] == "nbdask"]
    assert len(ours) > 500
    assert [(path, other) for path, layer, other in ours if ORDER.index(other) > ORDER.index(layer)] == []


def test_the_product_never_calls_its_oracles():
    assert not {module[0] for _, _, module in imports()} & {"lal", "lalpulsar", "lalframe", "pint", "gwpy"}
