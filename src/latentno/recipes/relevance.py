"""Which settings would have no effect, given the others, and why."""

from latentno.models.settings import Settings
from latentno.problem.problem import Problem
from latentno.recipes.factory import recipe_of

_NOT_FOR_MLP = (
    "model.modes model.components model.frequencies model.probes model.stages model.windows "
    "training.causality training.prefer"
)
_MLP_ONLY = (
    "model.basis model.activation model.filters model.branch_width model.branch_depth "
    "model.branch_activation model.fourier model.multiplier model.repeat_end model.scaled "
    "training.pool training.points training.boundary_times training.boundary_points "
    "training.initial_points"
)
_INITIAL = "training.initial_weight training.initial_points"
_BOUNDARY = "training.boundary_weight training.boundary_times training.boundary_points"
_NOT_ON_A_MESH = (
    "model.frequencies model.windows training.times training.causality training.horizon"
)


def needing_a_basis(settings: Settings) -> list[str]:
    """The keys whose values ask for a model that only a spectral discretisation has."""
    usual = Settings().model
    keys = ("trunk", "kind")
    return [f"model.{key}" for key in keys if getattr(settings.model, key) != getattr(usual, key)]


def asks_for_a_basis(settings: Settings) -> bool:
    """Whether they state something that has its usual meaning only on a spectral basis."""
    keys = (key.split(".") for key in f"model.modes {_NOT_ON_A_MESH}".split())
    stated = (getattr(getattr(settings, table), key) is not None for table, key in keys)
    return any(stated) or bool(needing_a_basis(settings))


def idle_settings(problem: Problem, settings: Settings, has_data: bool) -> dict[str, str]:
    """For each dotted key that nothing would read, the reason. The first rule that holds wins."""
    model, training = settings.model, settings.training
    recipe, time = recipe_of(problem, settings), problem.axes.get("t")
    is_mlp, is_vanilla = recipe == "paper", model.kind == "vanilla"
    is_periodic = any(axis.periodic for axis in problem.axes.values())
    rules = [
        (
            recipe == "reduced",
            f"{_NOT_ON_A_MESH} {_MLP_ONLY} {_INITIAL} {_BOUNDARY}",
            "this problem is solved on a mesh, and the model for a mesh has no such setting",
        ),
        (
            is_mlp,
            _NOT_FOR_MLP,
            "it belongs to the default recipe, and model.trunk is mlp",
        ),
        (
            is_mlp and time and training.horizon != time.stop,
            "training.horizon",
            "the paper's networks cannot march past the time domain",
        ),
        (training.target, "training.prefer", "a target takes the cheapest model that meets it"),
        (not is_mlp, _MLP_ONLY, "it belongs to the paper's recipe, model.trunk=mlp"),
        (
            not is_mlp,
            f"{_INITIAL} {_BOUNDARY}",
            "the default recipe builds the conditions in; with model.trunk=mlp they are penalties",
        ),
        (model.multiplier, _INITIAL, "model.multiplier builds the initial condition in"),
        (model.multiplier and not is_periodic, _BOUNDARY, "model.multiplier builds the faces in"),
        (len(problem.space) == 1, "training.boundary_points", "in 1-D a face is one point"),
        (not is_periodic, "model.repeat_end", "no axis is periodic"),
        (not problem.inputs, "training.pool", "the problem has no inputs"),
        (
            is_vanilla,
            "model.terms training.latent_supervision training.latent_weight"
            + " model.latent" * is_mlp,
            "the vanilla model has no latent state",
        ),
        (
            training.schedule in ("cosine", "constant"),
            "training.decay_steps training.decay_rate",
            f"training.schedule is {training.schedule}, not step or exponential",
        ),
        (
            not (has_data or training.n_train),
            "training.data_weight training.data_batch training.latent_supervision "
            "training.latent_weight",
            "there are no labels: neither --data nor training.n_train is given",
        ),
        (
            not training.latent_supervision,
            "training.latent_weight",
            "training.latent_supervision is not set",
        ),
    ]
    return {key: why for holds, keys, why in reversed(rules) if holds for key in keys.split()}
