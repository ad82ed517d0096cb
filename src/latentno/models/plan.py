"""Everything about a model that is fixed before training."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from latentno.models.settings import Settings


@dataclass(frozen=True)
class Plan:
    """What sizing found, and a run stores. Every recipe has `settings`, `scales` and `arrays`.

    The other fields belong to the default recipe on a spectral basis.
    """

    settings: Settings
    # For each state, input and output, (offset, scale).
    scales: dict[str, tuple[float, float]] = field(default_factory=dict)
    # Nominal coefficients of the weak conditions, and of the linear terms that vary.
    robin: list[float] = field(default_factory=list)
    nominal: dict[str, float] = field(default_factory=dict)
    # Whether the lift evolves the starting state, or holds it.
    evolves: bool = True
    # The time for which the lift lets boundary data spread inwards.
    penetration: float = 1.0
    # Whether the network works in the frame that drifts and oscillates with the lift.
    turns: bool = False
    # For each axis of translation symmetry, the input or state whose phase is turned to zero.
    anchors: dict[str, str] = field(default_factory=dict)
    # Training times are uniform numbers raised to this power.
    warp: float = 1.0
    # Windows that a prediction may march through, those of the time domain included.
    reach: int = 1
    # Whether the branch sees only the stretch of a time signal that lies in its window.
    local_signals: bool = False
    # The gates' degree in the stiffness. Runs that do not state it have this one.
    degree: int = 7
    # The gates' share of the learning rate once they have been offered the weights of collocation.
    # With None, they are never offered them.
    gate_pace: float | None = None
    # The most steps in a window of the equation for the error, if fewer than its own choice do.
    # With 0, that equation would not fit in memory.
    error_steps: int | None = None
    # The error that a prediction may add by interpolating in time, in units of the scales.
    slack: float = 0.0
    # Whether the grid of a periodic axis is fine enough that products do not alias.
    padded: bool = True
    # The largest norm of each scaled state that the solver showed.
    largest: list[float] = field(default_factory=list)
    # Such as the principal components of the inputs, or a mesh and its trunk.
    arrays: dict[str, NDArray] = field(default_factory=dict)
