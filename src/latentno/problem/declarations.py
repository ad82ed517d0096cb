"""Reads the names, constants, domain and inputs that a problem declares."""

import functools
import math
import re
from collections.abc import Callable, Mapping

from numpy.typing import NDArray

from latentno.errors import InputError, suggestion
from latentno.problem import priors
from latentno.problem.axis import Axis
from latentno.problem.expressions import RESERVED, Scope, normal_name, parse_expression
from latentno.problem.inputs import Input
from latentno.problem.schema import REVERSE_TIME, InputTable, ProblemTable, located
from latentno.problem.symbols import AXES, expand_fluxes

MAX_SENSORS = 2**18
MIN_FILE_SAMPLES = 5
# Along each axis by default, halved for each axis that an input varies over.
_SENSORS = 128
# Prior: (required keys, optional keys).
_PRIOR_KEYS = {
    "rbf": ({"length"}, {"std", "mean", "centered"}),
    "matern": ({"length"}, {"std", "nu", "mean", "centered"}),
    "spectral": ({"sigma", "tau", "gamma"}, {"mean"}),
    "uniform": ({"range"}, set()),
    "loguniform": ({"range"}, set()),
    "formula": ({"formulas"}, {"parameters"}),
    "file": ({"path"}, set()),
}

SampleReader = Callable[[Input, str], NDArray]


def check_names(table: ProblemTable) -> None:
    fields = [*table.unknowns, *table.inputs]
    seen: set[str] = set()
    for key in ("unknowns", "inputs", "constants", "definitions", "outputs"):
        for name in getattr(table, key):
            base, _, subscript = name.rpartition("_")
            if not re.fullmatch(r"[^\W\d_]\w{0,63}", name):
                cause = "is not a name: start with a letter, then use letters, digits and _"
            elif name in RESERVED or name == "sample":
                cause = "has a meaning of its own: choose another name"
            elif name in seen:
                cause = "is declared twice"
            elif base in fields and subscript and set(subscript) <= set(AXES):
                cause = f"reads as a derivative of {base}: choose another name"
            elif key not in ("constants", "definitions") and (
                name in ("error_bound", "solved")
                or (subscript == "std" and base in (*table.unknowns, *table.outputs))
                or (name == "points" and (key == "outputs" or table.regions or table.mesh.path))
            ):
                cause = "names an array in the results: choose another name"
            else:
                seen.add(name)
                continue
            raise InputError(f'{key}: "{name}" {cause}.')
    for name in table.lumped:
        if name not in table.unknowns:
            raise InputError(f'lumped: "{name}" is not among the unknowns. List it there too.')
    if set(table.lumped) == set(table.unknowns):
        raise InputError("lumped: every unknown is lumped. At least one must be a field.")


def with_normal_names(table: ProblemTable) -> ProblemTable:
    """The table with one spelling for each name that expressions use."""
    update: dict[str, object] = {
        key: [normal_name(name) for name in getattr(table, key)] for key in ("unknowns", "lumped")
    }
    for key in ("inputs", "constants", "definitions", "outputs"):
        update[key] = {normal_name(name): value for name, value in getattr(table, key).items()}
    return table.model_copy(update=update)


def quantity(value: float | str, constants: Mapping[str, float]) -> float:
    if isinstance(value, str):
        return float(parse_expression(value, Scope(constants=constants)))
    return value


def _interval(ends: list[float | str], constants: Mapping[str, float]) -> tuple[float, float]:
    low, high = (quantity(end, constants) for end in ends)
    if not low < high or math.isinf(high - low):
        raise InputError(f"[{low:g}, {high:g}] is no interval: give the lower end first.")
    return low, high


def read_axes(table: ProblemTable, constants: Mapping[str, float]) -> dict[str, Axis]:
    """The axes in [domain]: t unless the problem is steady, and those of a box."""
    names = sorted(table.domain)
    space = [name for name in names if name != "t"]
    has_shape = bool(table.regions or table.mesh.path)
    if (
        space != list(AXES[1 : len(space) + 1])
        or not (space or has_shape)
        or (table.initial and "t" not in names)
    ):
        raise InputError(
            f"domain: found {', '.join(table.domain) or 'no axis'}, but needs t and x, "
            "then y, then z. Write e.g. t = [0, 1] and x = [0, 1]. A steady problem has neither "
            "t nor initial, and [regions] or mesh.path may stand in for x, y and z."
        )
    axes = {}
    for name in names:
        with located(f"domain.{name}"):
            start, stop = (quantity(end, constants) for end in table.domain[name])
            if name == "t" and stop < start:
                raise InputError(f"[{start:g}, {stop:g}] is no interval. {REVERSE_TIME}")
            periodic = [line.strip().lower() for line in table.boundary.get(name, [])]
            axes[name] = Axis(name, *_interval([start, stop], constants), periodic == ["periodic"])
    return axes


def read_input(name: str, table: InputTable, axes: Mapping[str, Axis]) -> Input:
    if len(set(table.over)) < len(table.over) or not set(table.over) <= set(axes):
        raise InputError(f"over must list axes of the domain ({', '.join(axes)}), each once.")
    if table.points and not table.over:
        raise InputError('points needs over, e.g. over = ["x"]. A scalar has neither.')
    points = _per_axis(table.points or [_SENSORS >> len(table.over)], table, "points")
    if math.prod(points) > MAX_SENSORS:
        raise InputError(f"points: {math.prod(points):,} sensors; the limit is {MAX_SENSORS:,}.")
    return Input(name, tuple(axes[axis] for axis in table.over), tuple(points))


def _per_axis(values: list, table: InputTable, key: str) -> list:
    if len(values) not in (1, len(table.over)):
        raise InputError(f"{key} must be one number, or one for each axis in over.")
    return values * len(table.over) if len(values) == 1 else values


def read_prior(
    field: Input, table: InputTable, constants: Mapping[str, float], read_samples: SampleReader
) -> priors.Prior:
    _check_prior_keys(table)
    if table.range:
        with located("range"):
            low, high = _interval(table.range, constants)
            if table.prior == "uniform":
                return priors.Uniform(low, high)
            if low <= 0 or math.isinf(high / low):
                raise InputError(f'must be positive; got {low:g}. Or choose prior = "uniform".')
            return priors.LogUniform(low, high)
    if table.formulas:
        return _read_formulas(field, table, constants)
    if table.path is not None:
        values = read_samples(field, table.path)
        if len(values) < MIN_FILE_SAMPLES:
            raise InputError(
                f"{table.path} holds {len(values)} sample(s). Give at least {MIN_FILE_SAMPLES}: "
                "every fifth is kept to test on."
            )
        return priors.Samples(values, table.path)

    def number(key: str, value: float | str, low: float = 1e-100, high: float = 1e100) -> float:
        with located(key):
            result = quantity(value, constants)
            if not low <= result <= high:
                wanted = "positive" if result <= 0 < low else f"between {low:g} and {high:g}"
                raise InputError(f"must be {wanted}; got {result:g}.")
        return result

    given = {"std": 1, "nu": 2.5, "mean": 0} | table.model_dump(exclude_none=True)
    if table.length:
        lengths = [number("length", length) for length in _per_axis(table.length, table, "length")]
        std = number("std", given["std"])
        expand = functools.partial(priors.rbf_expansion, field, lengths, std)
        if table.prior == "matern":
            nu = number("nu", given["nu"], high=50)
            expand = functools.partial(priors.matern_expansion, field, lengths, std, nu)
    else:
        sigma, tau = number("sigma", given["sigma"]), number("tau", given["tau"], low=0)
        gamma = number("gamma", given["gamma"], high=50)
        expand = functools.partial(priors.spectral_expansion, field, sigma, tau, gamma)
    return priors.Gaussian(number("mean", given["mean"], low=-1e100), expand, bool(table.centered))


def _check_prior_keys(table: InputTable) -> None:
    if table.prior not in _PRIOR_KEYS:
        raise InputError(f'unknown prior "{table.prior}". {suggestion(table.prior, _PRIOR_KEYS)}')
    required, optional = _PRIOR_KEYS[table.prior]
    given = {key for key, value in table if value not in (None, [])} - {"prior", "over", "points"}
    if stray := sorted(given - required - optional):
        keys = ", ".join(sorted(required | optional))
        raise InputError(f'the {table.prior} prior has no key "{stray[0]}". Its keys: {keys}.')
    if missing := sorted(required - given):
        raise InputError(f'the {table.prior} prior needs the key "{missing[0]}".')
    if table.range and table.over:
        raise InputError(
            f"the {table.prior} prior is for a scalar: remove over, or choose another prior."
        )
    if table.prior in ("rbf", "matern", "spectral") and not table.over:
        raise InputError(
            f'the {table.prior} prior is for a field: add e.g. over = ["x"], '
            'or choose prior = "uniform" for a scalar.'
        )


def _read_formulas(field: Input, table: InputTable, constants: Mapping[str, float]) -> priors.Prior:
    parameters = {}
    for name, ends in (table.parameters or {}).items():
        with located(f"parameters.{name}"):
            if normal_name(name) in (*RESERVED, *constants):
                raise InputError("this name is taken: choose another.")
            parameters[normal_name(name)] = priors.Uniform(*_interval(ends, constants))
    scope = Scope("".join(field.over), constants, dict.fromkeys(parameters, ""))
    formulas = []
    for index, text in enumerate(table.formulas or ()):
        with located(f"formulas[{index}]"):
            formulas.append(expand_fluxes(parse_expression(text, scope), scope.fields))
    return priors.Formulas(field, tuple(formulas), parameters)
