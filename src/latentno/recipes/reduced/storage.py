"""Stores a projected model as plain arrays, so that a run needs neither mesh nor weak form.

One array holds JSON that describes the rest. Expressions are trees of known functions, and are
never run as text. The names of the classes below and of their fields are part of the format.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from latentno.problem.functions import ARRAY_RULES

_PREFIX = "reduced/"
_FUNCTIONS = {function.__name__: function for function in (*ARRAY_RULES, sympy.Pow)}


def packed(tree: Any) -> dict[str, NDArray]:
    arrays: dict[str, NDArray] = {}
    nodes: dict[sympy.Expr, tuple[int, Any]] = {}

    def number(expression: sympy.Expr) -> int:
        if expression not in nodes:
            node: Any
            if expression.is_Symbol:
                node = expression.name
            elif expression.is_number:
                node = int(expression) if expression.is_Integer else float(expression)
            else:
                node = [expression.func.__name__, *map(number, expression.args)]
            nodes[expression] = len(nodes), node
        return nodes[expression][0]

    def pack(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[f"{_PREFIX}{len(arrays)}"] = np.ascontiguousarray(value)
            return {"array": len(arrays) - 1}
        if isinstance(value, sympy.Expr):
            return {"expression": number(value)}
        if hasattr(value, "_asdict"):
            return {"class": type(value).__name__} | pack(value._asdict())
        if isinstance(value, Mapping):
            return {"items": {key: pack(entry) for key, entry in value.items()}}
        return [pack(entry) for entry in value] if isinstance(value, list | tuple) else value

    root = pack(tree)
    text = json.dumps({"tree": root, "expressions": [node for _, node in nodes.values()]})
    return arrays | {f"{_PREFIX}layout": np.frombuffer(text.encode(), np.uint8)}


def unpacked(arrays: Mapping[str, NDArray], classes: Sequence[type]) -> Any:
    layout, known = (
        json.loads(arrays[f"{_PREFIX}layout"].tobytes()),
        {c.__name__: c for c in classes},
    )
    expressions: list[sympy.Expr] = []
    for node in layout["expressions"]:
        if isinstance(node, list):
            parts = (expressions[index] for index in node[1:])
            expressions.append(_FUNCTIONS[node[0]](*parts, evaluate=False))
        else:
            expressions.append(sympy.Symbol(node) if isinstance(node, str) else sympy.Number(node))

    def unpack(value: Any) -> Any:
        if not isinstance(value, dict):
            return [unpack(entry) for entry in value] if isinstance(value, list) else value
        if "array" in value:
            return arrays[f"{_PREFIX}{value['array']}"]
        if "expression" in value:
            return expressions[value["expression"]]
        items = {key: unpack(entry) for key, entry in value["items"].items()}
        return known[value["class"]](**items) if "class" in value else items

    return unpack(layout["tree"])
