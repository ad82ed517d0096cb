"""Collects the nodes of an ONNX graph whose sizes may be known only when it runs."""

import ast
import hashlib
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

_OPSET, _IR_VERSION = 18, 8
# What JAX's symbolic sizes are made of.
_ARITHMETIC = {ast.Add: "Add", ast.Sub: "Sub", ast.Mult: "Mul", ast.Pow: "Pow"}
_FUNCTIONS = {"floordiv": "Div", "mod": "Mod", "max": "Max", "min": "Min"}


def element_type(dtype: DTypeLike) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class Graph:
    """A value is its name. Equal constants, and equal nodes, are stored once."""

    def __init__(self) -> None:
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []
        self._nodes: dict[str, onnx.NodeProto] = {}
        self._constants: dict[bytes, onnx.TensorProto] = {}
        self._symbols: dict[str, str] = {}
        # No name in a problem starts with a digit.
        self._names = (f"{number}_" for number in itertools.count())

    def input(self, name: str, dtype: DTypeLike, shape: Sequence[int | str]) -> str:
        """A word in `shape` becomes a size that `sizes` may refer to."""
        self._inputs.append(helper.make_tensor_value_info(name, element_type(dtype), shape))
        for axis, size in enumerate(shape):
            if isinstance(size, str) and size not in self._symbols:
                self._symbols[size] = self.node("Shape", name, start=axis, end=axis + 1)
        return name

    def output(self, name: str, value: str, dtype: DTypeLike, shape: Sequence[int | str]) -> None:
        self._nodes[name] = helper.make_node("Identity", [value], [name])
        self._outputs.append(helper.make_tensor_value_info(name, element_type(dtype), shape))

    def node(self, operation: str, *inputs: str, **attributes: Any) -> str:
        key = repr((operation, inputs, attributes))
        if key not in self._nodes:
            self._nodes[key] = helper.make_node(
                operation, inputs, [next(self._names)], **attributes
            )
        return self._nodes[key].output[0]

    def constant(self, values: ArrayLike, dtype: DTypeLike | None = None) -> str:
        array = np.asarray(values, dtype)
        key = hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).digest()
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(array, next(self._names))
        return self._constants[key].name

    def cast(self, value: str, dtype: DTypeLike) -> str:
        return self.node("Cast", value, to=element_type(dtype))

    def sizes(self, sizes: Sequence[Any]) -> str:
        """A vector of whole numbers, some of which may be symbolic sizes such as 3*samples."""
        if all(isinstance(size, int | np.integer) for size in sizes):
            return self.constant(list(sizes), np.int64)
        trees = [ast.parse(str(size).replace("^", "**"), mode="eval").body for size in sizes]
        return self.node("Concat", *map(self._size, trees), axis=0)

    def _size(self, tree: ast.expr) -> str:
        match tree:
            case ast.Constant(int(number)):
                return self.constant([number], np.int64)
            case ast.Name(symbol):
                return self._symbols[symbol]
            case ast.UnaryOp(ast.USub(), operand):
                return self.node("Neg", self._size(operand))
            case ast.BinOp(left, operator, right):
                return self.node(_ARITHMETIC[type(operator)], self._size(left), self._size(right))
            case ast.Call(ast.Name(function), arguments):
                return self.node(_FUNCTIONS[function], *map(self._size, arguments))
        raise NotImplementedError(f"the size {ast.unparse(tree)}")

    def model(self, metadata: dict[str, str]) -> onnx.ModelProto:
        """Of what the outputs need."""
        needed, nodes = {output.name for output in self._outputs}, []
        for node in reversed(self._nodes.values()):
            if node.output[0] in needed:
                needed.update(node.input)
                nodes.append(node)
        constants = [constant for constant in self._constants.values() if constant.name in needed]
        model = helper.make_model(
            helper.make_graph(nodes[::-1], "surrogate", self._inputs, self._outputs, constants),
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="latentno",
        )
        helper.set_model_props(model, metadata)
        return model
