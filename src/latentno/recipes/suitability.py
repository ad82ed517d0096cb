"""The problems on a box whose models get a learned trunk."""

from latentno.discretisation.switches import event_times
from latentno.problem.equations import unknown_jets
from latentno.problem.problem import Problem
from latentno.problem.symbols import expand_fluxes


def suits_a_learned_trunk(problem: Problem) -> str | None:
    """Why a model does better on finite elements, though a spectral solver does well.

    The windows of a spectral model learn these two kinds slowly. With one axis and scalar inputs
    alone, a few dozen learned functions hold all of their solutions.
    """
    if problem.spectral_obstacle or len(problem.space) > 1:
        return None
    rates = {state.name: expand_fluxes(rate, problem.over) for state, rate in problem.rates.items()}
    held = {name: unknown_jets(rate, problem.unknowns) for name, rate in rates.items()}
    is_nonlinear = any(
        unknown_jets(rates[name].diff(jet.symbol), problem.unknowns)
        for name in rates
        for jet in held[name]
    )
    terms = {(name == jet.name, len(jet.space)) for name in rates for jet in held[name]}
    has_fields = any(field.axes for field in problem.inputs.values())
    if has_fields or not is_nonlinear or max(order for _, order in terms) != 2:
        return None
    if len(event_times(problem, problem.nominal_inputs())):
        return "a short pulse drives a nonlinear equation, which a model learns better on a mesh"
    if (True, 2) not in terms:
        return "nonlinear waves disperse undamped, which a model learns better on a mesh"
    return None
