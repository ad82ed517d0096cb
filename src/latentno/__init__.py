"""Fast, differentiable surrogates of PDEs on real shapes, trained from the equation alone."""

import importlib
from typing import TYPE_CHECKING, Any

from latentno.errors import ComputationError, InputError, LatentnoWarning

if TYPE_CHECKING:
    from latentno.api.model import Model, load
    from latentno.api.solve import solve
    from latentno.api.train import train
    from latentno.io.problem_files import Problem, load_problem

__version__ = "0.1.0"
__all__ = [
    "ComputationError",
    "InputError",
    "LatentnoWarning",
    "Model",
    "Problem",
    "load",
    "load_problem",
    "solve",
    "train",
]

# Imported on first use, so that the command answers --help without loading JAX or SymPy.
_HOMES = {
    "Model": "api.model",
    "load": "api.model",
    "solve": "api.solve",
    "train": "api.train",
    "Problem": "io.problem_files",
    "load_problem": "io.problem_files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'latentno' has no attribute {name!r}")
    return getattr(importlib.import_module(f"latentno.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
