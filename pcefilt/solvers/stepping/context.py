"""The record through which compiled code finds a model's kernels, tables and buffers."""

from __future__ import annotations

from collections.abc import Callable

import numba
import numpy as np
from numba import types
from numpy.typing import ArrayLike, DTypeLike

from pcefilt.runtime.compilation.pointers import DOUBLES, address_of, caller, pointer_to
from pcefilt.runtime.structs import Struct
from pcefilt.runtime.threads import poll

DONE, NOT_FINITE, TOO_MANY_STEPS, STEP_TOO_SMALL, SENSOR_NOT_FINITE, TOO_MANY_SWITCHES = range(6)
JUMP_NOT_FINITE, CHATTER, CROSSED, FAILED_IN_PYTHON = range(6, 10)
"""The outcomes of a propagation."""

Address = int


class Context(Struct):
    """All that compiled code knows of a model on one basis, or on one set of points."""

    states: int
    variables: int  # the states, then the uncertain parameters
    reading_count: int
    input_count: int  # without the marks of events that follow them in a row
    mark_count: int
    width: int  # numbers in one row: the terms of an expansion, or the points of a cloud
    node_count: int
    triple_count: int
    entry_count: int  # non-zero entries of the Jacobian
    regime_count: int  # numbers that change where the model switches with time
    pair_count: int  # of states whose process noise is correlated
    jump_count: int
    jump_row_count: int  # the new values of all jumps
    jump_entry_count: int
    schedule_count: int
    last_jump: int
    vector_size: int
    noise_column: int  # the first of the columns that hold process noise
    most_pieces: int
    probed_pieces: int  # up to how many to look for pieces shorter than the memory of the states
    pieces: int  # in how many to add process noise; zero to find out
    pieces_needed: int
    max_steps: int
    least_steps: int
    evaluations: int  # of the drift, where they are counted
    status: int  # the last outcome

    pointwise: bool  # columns are points, not coefficients
    noisy: bool
    discrete: bool
    splits_noise: bool  # process noise meets nonlinear dynamics, so it must be added piece by piece
    noise_varies: bool  # its size depends on the unknowns, or a black box hides how it spreads
    interpolates: bool  # inputs go in straight lines between rows
    jumps: bool  # the right-hand side is discontinuous in the state
    at_prior: bool  # the states are still in the Gaussian coordinates of their prior
    means_only: bool  # quadrature may skip the other terms
    watching: bool  # for the conditions of events, after each step
    displaced: bool  # noise or an update may have put the states past such a condition
    knows_forced_sizes: bool  # they have been found since the integrator started
    forced_steps: bool  # set when steps were taken without error control

    # Arrays, for `doubles` and `integers`
    expansion: Address  # variables × width, in Gaussian coordinates
    readings: Address  # the predicted measurements, then their noise variances if any depends on the state
    vector: Address  # what is integrated: states × width, then the covariance of the process noise
    evidence: Address  # the vector at `piece_start`; in a replay, the last finite one
    stages: Address  # the integrator's working vectors
    forced_sizes: Address  # states × 2; see `rounding.forced_sizes`
    known: Address  # the parameters that are plain numbers
    inputs: Address  # at `start`
    input_slopes: Address
    final_inputs: Address  # at `stop`, with their marks
    parameters: Address  # the uncertain ones, in the user's units
    parameter_nodes: Address  # the same at the quadrature nodes
    mean_weights: Address  # of the points
    to_nodes: Address  # terms × nodes: the basis at the nodes
    from_nodes: Address  # the same, times the weights
    noise_powers: Address  # terms × states: the degree in each germ of the process noise
    triples: Address
    triple_values: Address
    transforms: Address  # a `nodes.Conversion` for each variable
    curves: Address  # the table of each, if it has one
    regimes: Address  # room for the search for switches
    entries: Address  # the row and column of each entry of the Jacobian
    entry_values: Address
    pairs: Address
    schedule: Address  # times in order, each with its jump
    jump_marks: Address  # the column that sets off each jump, or −1
    jump_targets: Address  # the jump and the state of each new value
    jump_entries: Address  # see `codegen.jumps.jump_slopes`
    event_memory: Address
    event_room: Address
    scratch: Address

    # Functions, for `call_expressions`
    drift: Address
    jacobian: Address  # its entries, then the variances of the process noise
    noise_variances: Address
    measure: Address
    regime_bounds: Address
    jump_values: Address
    jump_slopes: Address
    gauges: Address  # of the conditions
    derivative: Address  # of the whole vector
    watched: Address  # the derivative, during a replay

    # Functions, for `call_span`; each calls those before it
    allow: Address  # see `step_control.allow_errors`
    implicit: Address
    watch: Address
    stepper: Address  # the integrator
    without_events: Address  # the same, stopping at switches if there are any
    between_times: Address  # and with the events that have a condition
    integrate: Address  # and with all others
    plain_flow: Address  # moves the expansion
    flow: Address  # the same, once any starts that follow from the parameters are filled in
    advance: Address  # and adds process noise to it
    sense: Address

    # Python functions, for `call_python`
    poll: Address
    prepare_implicit: Address
    find_forced_sizes: Address
    python_start: Address
    python_flow: Address
    python_sense: Address

    start: float  # kernels take the time elapsed since this, so that a large offset costs no precision
    stop: float
    earliest: float  # the model sees an elapsed time between these two, on one side of every switch
    latest: float
    blur: float  # how sharply it then sees the time, as a fraction of the stretch between the switches
    piece_start: float  # elapsed
    piece_stop: float
    evidence_time: float  # elapsed
    step_start: float  # of the step that holds a crossing
    crossing_after: float
    crossing_by: float
    tolerance: float
    noise_tolerance: float  # for the moments, between one number of pieces and the next
    covariance_tolerance: float  # for the covariance of the noise in one step
    step: float  # the longest
    next_step: float  # of points that go through many rows, which need not find it anew in each; else zero
    stiff_step: float  # the next of points that have turned out stiff, and stay with their integrator; else zero


_CONTEXT = numba.typeof(Context.new())

EXPRESSIONS = types.none(_CONTEXT, types.float64, DOUBLES, DOUBLES)
"""``(context, elapsed, states, out)``: a model's expressions, one row of `out` each."""

SPAN = types.int64(_CONTEXT, types.float64, types.float64)
"""``(context, start, stop) -> outcome``: an integrator, a flow or the sensors, between two elapsed times."""

call_expressions = caller(EXPRESSIONS)
call_span = caller(SPAN)


class ContextOwner:
    """Owns a `Context`, and keeps alive everything that it points to."""

    def __init__(self, **values: float) -> None:
        self.record = Context.new()
        self.arrays: dict[str, np.ndarray] = {}
        self._functions: dict[str, object] = {}
        self.set(**values)
        self.hook("poll", poll)

    def set(self, **values: float) -> None:
        for name, value in values.items():
            self.record[name] = value  # type: ignore[index]  # unlike setattr, this is quick and refuses a typo

    def attach(self, name: str, array: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Point the field `name` at `array`, and return the array that compiled code sees."""
        contiguous = np.ascontiguousarray(array, dtype=dtype)
        self.arrays[name] = pointer_to(contiguous)
        self.set(**{name: contiguous.ctypes.data})
        return contiguous

    def reserve(self, name: str, size: int) -> None:
        """Make the scratch field `name` at least `size` doubles long, aligned for vector loads."""
        if name not in self.arrays or self.arrays[name].size < size:
            room = np.zeros(size + 8)
            self.attach(name, room[-room.ctypes.data % 64 // 8 :])

    def link(self, name: str, function: Callable[..., object], signature: object = SPAN) -> None:
        self._functions[name] = function
        self.set(**{name: address_of(function, signature)})

    def hook(self, name: str, function: Callable[[], None]) -> None:
        self._functions[name] = function
        self.set(**{name: id(function)})
