import ast
import inspect
from pathlib import Path
from typing import Any, get_type_hints

import nbdask
from nbdask.followup.event import Event
from nbdask.followup.vetting import Fit
from nbdask.model import ModelSettings, SignalModel
from nbdask.models.table import MODELS
from nbdask.search.graph import Prepared
from nbdask.search.grid import Grid

PACKAGE = Path(nbdask.__file__).parent
SHARED = "warning_log errors version arrays cache textfile content tables"
STEPS = """physics timing io preprocess statistics search atoms followup inference store report planning model
    models problem cluster pipeline"""
LAYERS = f"{SHARED} {STEPS} campaign cli"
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


def test_only_the_table_imports_a_signal_model_from_outside_the_models():
    inner = {
        (path.relative_to(PACKAGE).as_posix(), module[2])
        for path, layer, module in imports()
        if module[:2] == ["nbdask", "models"] and layer != "models"
    }
    assert {name for _, name in inner} == {"table"}


def test_no_step_asks_which_signal_model_it_has_or_names_a_module_by_a_string():
    names = {each.name for each in MODELS[1:]} | {name for each in MODELS for name in each.settings.options()}
    kinds = {
        each.__name__
        for base in (SignalModel, ModelSettings, Grid, Event, Fit, Prepared)
        for each in family(base)
    }
    steps = ["search", "followup", "inference", "report", "planning", "pipeline", "cluster", "campaign"]
    for path in PACKAGE.rglob("*.py"):
        is_step = path.relative_to(PACKAGE).parts[0] in steps
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            called = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if called in ("isinstance", "cast"):
                assert not kinds & {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}, path
            if is_step:
                assert not called.endswith(("import_module", "resolve_name")), path
            if is_step and isinstance(node, ast.Compare):
                assert not names & {
                    each.value for each in ast.walk(node) if isinstance(each, ast.Constant)
                }, path


def family(base):
    return [base, *(each for child in base.__subclasses__() for each in family(child))]


def test_no_argument_or_result_of_the_protocol_is_untyped():
    methods = [
        each
        for kind in (SignalModel, Prepared, Fit, Event)
        for _, each in inspect.getmembers(kind, inspect.isfunction)
    ]
    hints = [
        hint
        for each in methods
        if not each.__name__.startswith("__")
        for hint in get_type_hints(each).values()
    ]
    assert len(hints) > 80
    assert Any not in hints
