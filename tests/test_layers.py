"""Imports run one way."""

import ast
from pathlib import Path

import latentno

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
    "analysis",
    "api",
    "studies",
    "cli",
]


def test_no_layer_imports_from_above():
    root, upward = Path(latentno.__file__).parent, []
    for path in root.glob("*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *rest in ((prefix + name.name).split(".") for name in node.names):
                    above = LAYERS[LAYERS.index(path.parent.name) + 1 :]
                    if package == "latentno" and rest and rest[0] in above:
                        upward.append((path.name, rest[0]))
    assert upward == []
