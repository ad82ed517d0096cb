"""The settings of a training: from the problem's tables, a preset, and the user's overrides."""

from collections.abc import Iterable, Mapping
from typing import Any

from latentno.discretisation.factory import choice
from latentno.errors import InputError
from latentno.io.presets import preset_tables
from latentno.models.settings import Settings, merge, nested
from latentno.problem.problem import Problem
from latentno.recipes.factory import recipe_of
from latentno.recipes.relevance import asks_for_a_basis, idle_settings, needing_a_basis

# With neither minutes nor steps given, a training takes this long for each space axis, or at most.
_MINUTES_EACH, _MOST_MINUTES = 2.0, 4.0


def usual_minutes(problem: Problem) -> float:
    return min(_MINUTES_EACH * len(problem.space), _MOST_MINUTES)


def overrides_from(
    settings: Mapping[str, Any] | None,
    model: str | None,
    prefer: str | None = None,
    target: float | None = None,
) -> dict[str, Any]:
    named = {"model.kind": model or None, "training.prefer": prefer, "training.target": target}
    return nested({**(settings or {}), **{k: v for k, v in named.items() if v is not None}})


def choose_settings(
    problem: Problem,
    overrides: Mapping[str, Any],
    preset: str | None = None,
    has_data: bool = False,
) -> Settings:
    """The overrides win over the preset, and the preset over the problem's tables.

    A setting that would have no effect is refused, unless it is the preset's own, or the
    problem's and the preset has made it idle.
    """
    layers = [problem.settings, preset_tables(preset, problem) if preset else {}, overrides]
    settings = merge(*layers)
    if problem.spectral_obstacle and problem.allows_spectral and asks_for_a_basis(settings):
        settings = merge({"model": {"discretisation": "spectral"}}, *layers)
    _check_weights(settings, has_data)
    _check_recipe(problem, settings)
    stated = merge(overrides) if preset else settings
    tables = settings.model_dump(exclude_unset=True)
    for dotted, why in idle_settings(problem, settings, has_data).items():
        table, key = dotted.split(".")
        if key in getattr(stated, table).model_fields_set:
            cure = "Leave it out"
            if key == "horizon" and recipe_of(problem, settings) == "paper":
                cure += f", or set it to the end of the domain, {problem.axes['t'].stop:g}"
            raise InputError(f"{dotted} would have no effect: {why}. {cure}.")
        tables.get(table, {}).pop(key, None)
    return merge(tables)


def settings_for_each(
    problem: Problem,
    shared: Mapping[str, Any],
    preset: str | None,
    variants: Iterable[Mapping[str, Any]],
) -> list[dict[str, Any]]:
    """Checked overrides, by dotted keys, for several trainings that are to be compared.

    A shared setting is left out where it would be idle, and refused only if it is so in all.
    """
    tables = preset_tables(preset, problem) if preset else {}
    wholes, idle = [], []
    for variant in variants:
        for key in shared.keys() & variant.keys():
            raise InputError(f"{key} is set by this study. Leave it out of --set.")
        wholes.append({**shared, **variant})
        settings = merge(problem.settings, tables, nested(wholes[-1]))
        idle.append(set(idle_settings(problem, settings, False)))
    always = set.intersection(*idle)
    chosen = [
        {key: value for key, value in whole.items() if key not in own - always}
        for whole, own in zip(wholes, idle, strict=True)
    ]
    for overrides in chosen:
        choose_settings(problem, nested(overrides), preset)
    return chosen


def _check_recipe(problem: Problem, settings: Settings) -> None:
    model, recipe = settings.model, recipe_of(problem, settings)
    if recipe == "reduced":
        for key in needing_a_basis(settings):
            raise InputError(
                f"{key} asks for a model that needs a spectral basis, and finite elements are "
                f"used because {choice(problem, model.discretisation)[1]}. Leave it out."
            )
    elif recipe == "default":
        for key, least, values in (("modes", 6, model.modes), ("stages", 1, [model.stages])):
            if any(value is not None and value < least for value in values or ()):
                raise InputError(f"model.{key} must be at least {least} on a spectral basis.")


def _check_weights(settings: Settings, has_data: bool) -> None:
    training = settings.training
    fits_labels = (has_data or training.n_train) and training.weight("data")
    if not (training.weight("residual") or fits_labels):
        raise InputError(
            "training.residual_weight is 0 and no labels are fitted, so there is nothing to learn "
            "from. Raise it, or give --data or training.n_train with a data_weight above 0."
        )


def resumed_settings(
    problem: Problem, stored: Settings, overrides: Mapping[str, Any], preset: str | None
) -> Settings:
    """What a run's settings would become if the preset and the overrides were applied again."""
    kept = stored.model_dump(exclude_none=True)
    settings = merge(kept, preset_tables(preset, problem) if preset else {}, overrides)
    tables = settings.model_dump(exclude_none=True)
    for dotted in idle_settings(problem, settings, False) if preset else ():
        table, key = dotted.split(".")
        tables[table].pop(key, None)
    return merge(kept, tables, overrides)
