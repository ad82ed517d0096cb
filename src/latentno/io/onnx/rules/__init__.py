"""From JAX's primitives to ONNX's operators. Importing a module registers its rules."""

from latentno.io.onnx.rules import control, elementwise, indexing, reductions, shapes  # noqa: F401
from latentno.io.onnx.rules.base import convert

__all__ = ["convert"]
