"""Imports run one way, and only the factories know which implementations there are."""

import ast
import re
from pathlib import Path

import pytest

import latentno

ROOT = Path(latentno.__file__).parent
# A module belongs to the longest of these that its name starts with.
LAYERS = [
    "errors",
    "_xla",
    "problem",
    "discretisation",
    "models",
    "io",
    "training",
    "recipes",
    "inference",
    "io.onnx",
    "analysis",
    "api",
    "studies",
    "cli",
]
# For each implementation, who may import it besides itself. A recipe is made for a discretisation.
IMPLEMENTATIONS = {
    "discretisation.spectral": ("discretisation.factory", "recipes.default", "recipes.paper"),
    "discretisation.elements": ("discretisation.factory", "recipes.reduced"),
    "recipes.default": ("recipes.factory", "recipes.paper"),
    "recipes.paper": ("recipes.factory",),
    "recipes.reduced": ("recipes.factory",),
}


@pytest.fixture(scope="module")
def nodes():
    """The nodes that matter here, of every module in a folder, with the module's name."""
    return [
        (".".join(path.relative_to(ROOT).with_suffix("").parts), node)
        for path in ROOT.glob("*/**/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Module | ast.ImportFrom | ast.Import | ast.Compare)
        or (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance")
        or (isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr))
    ]


@pytest.fixture(scope="module")
def imports(nodes):
    found = set()
    for module, node in nodes:
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            found |= {(module, name[9:]) for name in names if name.startswith("latentno.")}
    return sorted(found)


def within(module, *packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def layer(module):
    names = [name for name in LAYERS if within(module, name)]
    return LAYERS.index(max(names, key=len)) if names else -1


def test_every_folder_is_a_layer(nodes):
    assert {module for module, _ in nodes if layer(module) < 0} == set()


def test_no_layer_imports_from_above(imports):
    assert [(module, name) for module, name in imports if layer(name) > layer(module)] == []


def test_only_the_factories_name_an_implementation(imports):
    assert [
        (module, name)
        for module, name in imports
        for package, allowed in IMPLEMENTATIONS.items()
        if within(name, package) and not within(module, package, *allowed)
    ] == []


def test_nothing_else_asks_what_kind_an_operator_is(nodes):
    asking = set()
    for module, node in nodes:
        if isinstance(node, ast.Call):
            if re.search(r"(Operator|DeepONet|Elements|\wDiscretisation)\b", ast.unparse(node)):
                asking.add(module)
        elif isinstance(node, ast.Compare) and getattr(node.left, "attr", "") == "trunk":
            asking.add(module)
    assert asking == {"recipes.factory"}


def test_nothing_reaches_into_a_model(nodes):
    assert [
        (module, ast.unparse(node))
        for module, node in nodes
        if isinstance(node, ast.Attribute)
        if re.search(r"\b(model|surrogate|load_model\(\w+\))$", ast.unparse(node.value))
    ] == []
