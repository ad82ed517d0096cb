"""The `[model]` and `[training]` tables. A key left at None is chosen from the problem."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from latentno.errors import InputError
from latentno.problem.schema import Integer, OneOrMore, Table, validated

MAX_WINDOWS, MAX_STAGES = 1024, 8
# Single precision cannot do better than this.
_SMALLEST_TARGET = 1e-6

Size = Annotated[Integer, Field(ge=1, le=2048)]
Weight = Annotated[float, Field(ge=0, le=1e12)]
Points = Annotated[Integer, Field(ge=1, le=8192)]


class ModelSettings(Table):
    """Which model is made, and its sizes."""

    kind: Literal["latent", "vanilla"] = "latent"
    discretisation: Literal["spectral", "elements"] | None = None
    # "spectral" is the default recipe, and "mlp" the paper's.
    trunk: Literal["spectral", "mlp"] = "spectral"
    modes: OneOrMore[Annotated[Integer, Field(ge=1, le=2049)]] | None = None
    latent: Size | None = None
    terms: Annotated[Integer, Field(ge=1, le=256)] | None = None
    width: Size | None = None
    depth: Annotated[Integer, Field(ge=1, le=16)] | None = None
    components: Size | None = None
    frequencies: Annotated[Integer, Field(ge=0, le=256)] | None = None
    probes: Annotated[Integer, Field(ge=0, le=32)] | None = None
    stages: Annotated[Integer, Field(ge=0, le=MAX_STAGES)] | None = None
    windows: Annotated[Integer, Field(ge=1, le=MAX_WINDOWS)] | None = None
    # The paper's recipe.
    basis: Size | None = None
    activation: Literal["silu", "tanh"] | None = None
    filters: Annotated[OneOrMore[Size], Field(max_length=8)] | None = None
    branch_width: Size | None = None
    branch_depth: Annotated[Integer, Field(ge=1, le=16)] | None = None
    branch_activation: Literal["silu", "tanh", "relu"] | None = None
    fourier: Annotated[Integer, Field(ge=0, le=256)] | None = None
    multiplier: bool | None = None
    repeat_end: bool | None = None
    scaled: bool | None = None


class TrainingSettings(Table):
    """The optimiser, what each step sees, and the weights of the loss."""

    steps: Annotated[Integer, Field(ge=1, le=10**9)] | None = None
    prefer: Literal["accuracy", "speed"] | None = None
    target: Annotated[float, Field(ge=_SMALLEST_TARGET, lt=1)] | None = None
    batch: Size | None = None
    times: Size | None = None
    optimizer: Literal["soap", "adam"] = "soap"
    learning_rate: Annotated[float, Field(gt=0)] | None = None
    schedule: Literal["cosine", "step", "exponential", "constant"] = "cosine"
    decay_steps: Annotated[Integer, Field(ge=1)] = 10_000
    decay_rate: Annotated[float, Field(gt=0, le=1)] = 0.1
    causality: Annotated[float, Field(ge=0, le=50)] | None = None
    horizon: float | None = None
    validation: Annotated[Integer, Field(ge=1, le=10_000)] | None = None
    # The paper's recipe. Points are counted along each space axis.
    pool: Annotated[Integer, Field(ge=0, le=10**6)] | None = None
    points: Points | None = None
    boundary_times: Size | None = None
    boundary_points: Points | None = None
    initial_points: Points | None = None
    # Labelled trajectories.
    n_train: Annotated[Integer, Field(ge=0, le=10**6)] | None = None
    data_batch: Size | None = None
    latent_supervision: Literal["pca", "autoencoder"] | None = None
    # The five weights of the loss; None is 1.
    residual_weight: Weight | None = None
    boundary_weight: Weight | None = None
    initial_weight: Weight | None = None
    data_weight: Weight | None = None
    latent_weight: Weight | None = None

    @property
    def favours_labels(self) -> bool:
        """Whether labels are meant to shape the model, even against the equations."""
        outweigh = self.weight("data") > self.weight("residual") or self.latent_supervision
        return bool(self.n_train and outweigh)

    def weight(self, term: str) -> float:
        value = getattr(self, f"{term}_weight")
        return 1.0 if value is None else value


class Settings(Table):
    """Both tables."""

    model: ModelSettings = ModelSettings()
    training: TrainingSettings = TrainingSettings()

    def filled(self, **defaults: Mapping[str, Any]) -> "Settings":
        """These settings, with `defaults[table][key]` wherever a key is still None."""
        return merge(defaults, self.model_dump(exclude_none=True))


def merge(*layers: Mapping[str, Any]) -> Settings:
    """Checked settings from nested tables; a later layer wins."""
    keys: dict[str, Any] = {}
    for layer in layers:
        keys = _merged(keys, layer)
    return validated(Settings, keys)


def _merged(base: Any, layer: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(layer, Mapping)):
        return layer
    return {**base, **{key: _merged(base.get(key), value) for key, value in layer.items()}}


def nested(overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Tables from dotted keys such as "training.batch"."""
    tables: dict[str, Any] = {}
    for key, value in overrides.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        tables = _merged(tables, value)
    return tables


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """Dotted keys and their values from texts such as "training.batch=32"."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or "." not in key:
            raise InputError(
                f'--set "{assignment}": write TABLE.KEY=VALUE, e.g. training.batch=32.'
            )
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = text
    return overrides
