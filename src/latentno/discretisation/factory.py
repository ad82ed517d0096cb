"""Which discretisation a problem gets. No other module names one."""

from collections.abc import Mapping

from numpy.typing import NDArray

from latentno.discretisation.base import Discretisation, Report
from latentno.discretisation.spectral.discretisation import SpectralDiscretisation
from latentno.errors import InputError
from latentno.problem.problem import Problem


def choice(problem: Problem, setting: str | None = None) -> tuple[str, str]:
    """The name of the discretisation, and the reason. `setting` is model.discretisation."""
    obstacle = problem.spectral_obstacle
    if setting == "spectral" and not problem.allows_spectral:
        raise InputError(
            f"model.discretisation is spectral, which cannot take this problem: {obstacle}. "
            "Leave it out."
        )
    if setting:
        return setting, "the settings ask for it"
    if obstacle:
        return "elements", obstacle
    return "spectral", "the domain is a box, and nothing in the problem calls for a mesh"


def uses_mesh(problem: Problem, setting: str | None = None) -> bool:
    return choice(problem, setting)[0] == "elements"


def discretise(
    problem: Problem,
    setting: str | None = None,
    *,
    estimates: bool = True,
    report: Report | None = None,
) -> Discretisation:
    """The default discretisation. Choosing a mesh takes a few solves at the nominal inputs.

    Without `estimates` nothing is solved, and the mesh is the one from which the choice starts.
    """
    if not uses_mesh(problem, setting):
        return SpectralDiscretisation(problem)
    from latentno.discretisation.elements.discretisation import Elements

    return Elements.chosen(problem, report=report) if estimates else Elements.first(problem)


def restored(problem: Problem, arrays: Mapping[str, NDArray]) -> Discretisation:
    """The discretisation whose `arrays()` these are."""
    if not arrays:
        return SpectralDiscretisation(problem)
    from latentno.discretisation.elements.discretisation import Elements

    return Elements.from_arrays(problem, arrays)
