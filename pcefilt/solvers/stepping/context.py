"""The records through which compiled code finds a model's kernels, tables and buffers.

They are declared together because every compiled function takes the whole `Context`, and so needs its type.
"""

from __future__ import annotations

from functools import cache
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np
from numba import types

from pcefilt.runtime.compilation.pointers import DOUBLES, address_of, caller, pointer_to
from pcefilt.runtime.structs import Struct

DONE, NOT_FINITE, TOO_MANY_STEPS, STEP_TOO_SMALL, SENSOR_NOT_FINITE, TOO_MANY_SWITCHES = range(6)
JUMP_NOT_FINITE, CHATTER, FAILED_IN_PYTHON = range(6, 9)
INVALID_DOSE, NO_STEADY_STATE = range(9, 11)
"""The outcomes of a propagation."""

CROSSED, TURNED_STIFF = range(11, 13)
"""The outcomes with which an integrator hands the rest of a stretch back to its caller."""

# A field of one of these types holds an address.
Doubles = Annotated[int, "float64"]  # an array, for `doubles`
Integers = Annotated[int, "int64"]  # an array, for `integers`
Expressions = Annotated[int, "expressions"]  # a compiled function, for `call_expressions`
Span = Annotated[int, "span"]  # a compiled function, for `call_span`
Action = Annotated[int, "action"]  # a compiled function, for `call_action`
Product = Annotated[int, "product"]  # a compiled function, for `call_product`
Hook = Annotated[int, "hook"]  # a Python function, for `call_python`


class Kernels(Struct):
    """The model's compiled expressions, and the constants that they read."""

    drift: Expressions
    derivative: Expressions  # of the whole vector, which includes the covariance of any process noise
    measure: Expressions
    jacobian: Expressions  # its non-zero entries, then the variances of the process noise
    entry_count: int
    entries: Integers  # the row and the column of each entry of the Jacobian
    values: Doubles  # the output of the Jacobian, or of another kernel whose result is used at once
    known: Doubles  # the parameters that are plain numbers, and the tables
    scratch: Doubles
    is_discontinuous: bool  # the drift jumps as a function of a state
    is_autonomous: bool  # between two switches, the drift does not depend on the time


class Times(Struct):
    """The interval that is being crossed, and its inputs.

    Only `start` and `stop` are times of the model. All others count from `start`, so that a large offset costs no
    precision.
    """

    start: float
    stop: float
    piece_start: float  # the part of the interval that is being integrated
    piece_stop: float
    earliest: float  # the model sees a time between these two, and so stays on one side of every switch
    latest: float
    longest: float  # a longer interval would take too many fixed steps
    refuse: Hook  # raises the error for such an interval
    input_count: int
    mark_count: int  # the marks of events, which follow the inputs in a row
    interpolates: bool  # the inputs go in straight lines between rows
    inputs: Doubles  # at `start`
    input_slopes: Doubles
    final_inputs: Doubles  # at `stop`, with their marks


class Control(Struct):
    """The integrator and its settings."""

    stepper: Span  # the integrator itself
    integrate: Span  # the integrator, made to stop at the model's switches and events
    explicit: Span  # attempts one step
    implicit: Span  # likewise, or zero until it is needed
    prepare_implicit: Hook  # compiles it
    explicit_order: float  # the error estimate of the method grows like the step to this power
    implicit_order: float
    weigh_errors: Action
    weigh_plainly: Action  # what `weigh_errors` builds on in a tangent model
    tolerance: float
    stiff_slack: float  # see `relaxing.stiff_slack`
    max_step: float
    max_steps: int
    always_stiff: bool
    is_stiff: bool
    keeps_step: bool  # `next_step` and `is_stiff` carry over from one interval to the next
    time_ahead: float  # for how long they will carry over, after this interval
    next_step: float  # or zero, if there is no proposal
    blur: float  # how unsure the time of a switch or kink is, as a fraction of the stretch
    forced_sizes: Doubles  # states × 2; see `rounding.forced_sizes`
    find_forced_sizes: Hook
    knows_forced_sizes: bool
    forced_steps: bool  # some steps were taken without error control


class Attempt(Struct):
    """The step that an adaptive integrator is trying."""

    number: int  # counted from the start of the stretch
    time: float
    is_first: bool  # no step of the stretch has been accepted yet
    fraction: float  # of the stretch
    is_tiny: bool  # growth from exactly zero has no small relative error, so it is let pass in such a step
    error: float  # as a multiple of the error that is allowed
    middle: float  # the fraction of the step at which the method sampled the indicators of pulses
    stiff_steps: int  # how many more of the recent steps were limited by stability than were not
    iterations: int  # the most that Newton's method took for a stage; zero if the method has none


class Factors(Struct):
    """The LU factors that an implicit method works with."""

    step: float  # the step that they were made for, or zero if they are out of date
    block_count: int
    block_size: int
    blocks: Doubles
    noise_block: Doubles
    entry_count: int  # of the Jacobian's first block. Any further entries tie the changes of a tangent model to it
    row_starts: Integers  # this and the next four are a `sparse_lu.Pattern`
    pivots: Integers
    columns: Integers
    sources: Integers
    steps: Integers


class Effort(Struct):
    """The work that has been done, in units of about a nanosecond that are the same on every machine."""

    work: float
    evaluations: int  # of the derivative
    evaluation_work: float
    poll_work: float  # between two calls of ``context.poll``
    next_poll: float


class Switches(Struct):
    """The search for the times at which the model switches."""

    count: int  # of the numbers in the regime
    bounds: Expressions
    memory: Doubles


class Pulses(Struct):
    """The indicators of pulses: first the waves, then the phases, then the gaps. See `codegen.indicators`."""

    indicators: Expressions
    wave_stop: int
    phase_stop: int
    count: int
    samples: Doubles  # 3 × count


class Events(Struct):
    """The jumps of the states, and the search for the times at which their conditions become true."""

    count: int
    memory: Doubles
    last: int  # the jump that happened last
    move: Span  # integrates without events
    move_between: Span  # integrates between two known times of events
    schedule_count: int
    schedule: Doubles  # times in order, each with the number of its jump
    marks: Integers  # the column that sets off each jump, or −1
    values: Expressions  # the new values of all jumps
    target_count: int
    targets: Integers  # the jump and the state of each new value
    slopes: Expressions  # see `codegen.jumps.jump_slopes`
    slope_count: int
    slope_places: Integers
    gauges: Expressions  # see `codegen.jumps.gauges`
    buffers: Doubles
    watch: Span
    is_watching: bool  # `watch` must be called after each step
    displaced: bool  # noise or an update may have put the states past a condition
    step_start: float  # of the step that holds a crossing
    crossing_after: float
    crossing_by: float


class Doses(Struct):
    """The trains of doses of a run, and the search for their steady states. See `stepping.doses`."""

    count: int
    trains: Doubles
    last: int  # the train that was met last
    move: Span  # integrates between two times of doses
    drift: Expressions  # without the infusions
    flows: Doubles  # states × width: the rates of the infusions that are running
    formulas: Expressions  # see `codegen.dosing.dose_formulas`
    baseline: Expressions  # the states after a reset
    inputs: Doubles  # of the row of one train
    no_slopes: Doubles
    ready: int  # how many trains have their terms
    terms: Doubles  # trains × terms × width
    over: Doubles  # the time by which each train has ended at all points
    parameters: Doubles  # the uncertain and then the known ones, for which the terms hold
    known_count: int
    steady_state: Span  # or zero, if no train has a steady state
    is_free: Integers  # whether each state takes a steady state
    before: Doubles  # the states before the search
    points: Doubles  # 2 × width × states: its guesses, and their ends
    memory: Doubles  # see `orbits.improve`
    search_outcomes: Integers


class TripleGroups(Struct):
    """The arrays of a `codegen.triple_tables.Groups`."""

    term_bounds: Integers
    weights: Doubles
    group_bounds: Integers
    pairs: Integers


class Products(Struct):
    """The triple products of a basis, and the Galerkin products that wait for them. See `stepping.products`."""

    multiply: Product
    finish: Action
    triple_count: int
    all_groups: TripleGroups
    half_groups: TripleGroups  # one of each triple and its mirror image
    mirror: Integers  # the image of each term
    bounds: Integers  # this and the next two are a `triple_tables.TriplesByTerm`
    pairs: Integers
    weights: Doubles
    waiting: int  # how many lanes are filled
    lanes: Doubles
    rows: Integers  # the row of the scratch memory that each lane's product belongs in


class Tables(Struct):
    """The quadrature of a basis, for what is not a polynomial."""

    node_count: int
    to_nodes: Doubles  # terms × nodes: the basis at the nodes
    from_nodes: Doubles  # the same, times the weights
    means_only: bool  # a projection may skip all other terms
    parameter_nodes: Doubles  # the uncertain parameters at the nodes, in their own units
    conversions: Doubles  # a `nodes.Conversion` for each variable
    curves: Doubles  # the table of each variable's transform, if it has one


class Noise(Struct):
    """The process noise."""

    germs: int  # one for each state, or none without noise
    variances: Expressions  # of the states, then the covariances of the `pairs`
    pair_count: int
    pairs: Integers
    weights: Doubles  # of the points, for a mean over them
    covariance_tolerance: float  # for one step
    column: int  # the first of the columns of an expansion that hold the noise
    powers: Integers  # terms × states: the degree in each germ of the noise
    is_split: bool  # see `ProcessNoise`
    varies: bool
    tolerance: float
    most_pieces: int
    probed_pieces: int
    pieces: int  # in how many pieces to add the noise, or zero to find out
    pieces_needed: int
    tracks_correlation: bool
    correlation: Doubles  # states × states: E[old germs · new germsᵀ] over the last interval


class Flow(Struct):
    """The functions that carry an expansion."""

    move: Span  # without taking up the process noise
    advance: Span
    sense: Action
    python_move: Hook
    python_sense: Hook
    fill_starts: Hook  # or zero, if no initial value follows from the parameters


class Evidence(Struct):
    """What is needed to explain a failure."""

    vector: Doubles  # at the start of the piece; after a replay, the last one that was finite
    time: float
    derivative: Expressions  # the real one, during a replay


class Context(Struct):
    """All that compiled code knows of a model on one basis, or on one group of points."""

    states: int
    variables: int  # the states, then the uncertain parameters
    reading_count: int
    width: int  # the numbers in one row: the terms of an expansion, or the points
    vector_size: int
    pointwise: bool  # the columns are points, and not coefficients
    discrete: bool
    at_prior: bool  # the states are still in the Gaussian coordinates of their prior
    status: int  # the last outcome
    poll: Hook  # lets Ctrl-C in, and stops work that is past its limit

    expansion: Doubles  # variables × width, in Gaussian coordinates
    vector: Doubles  # what is integrated: states × width, then the covariance of the process noise
    parameters: Doubles  # the uncertain ones, in their own units
    readings: Doubles  # the predicted measurements, then their noise variances if any is an expression
    stages: Doubles  # the integrator's working vectors

    model: Kernels
    interval: Times
    control: Control
    attempt: Attempt
    factors: Factors
    effort: Effort
    switches: Switches
    pulses: Pulses
    events: Events
    doses: Doses
    products: Products
    tables: Tables
    noise: Noise
    flow: Flow
    evidence: Evidence


_CONTEXT = numba.typeof(Context.new())
_SIGNATURES = {
    "expressions": types.none(_CONTEXT, types.float64, DOUBLES, DOUBLES),
    "span": types.int64(_CONTEXT, types.float64, types.float64),
    "action": types.none(_CONTEXT),
    "product": types.none(_CONTEXT, DOUBLES, DOUBLES, types.int64),
}

call_expressions = caller(_SIGNATURES["expressions"])
"""Calls ``(context, time, states, out)``, which writes each of a model's expressions into a row of `out`."""

call_span = caller(_SIGNATURES["span"])
"""Calls ``(context, start, stop) -> outcome``, which covers a stretch of time."""

call_action = caller(_SIGNATURES["action"])
"""Calls ``(context,)``."""

call_product = caller(_SIGNATURES["product"])
"""Calls ``(context, left, right, row)``, which is `products.multiply`."""


@cache
def _declarations(layout: type) -> dict[str, Any]:
    """Return the kind of each field that holds an address, and the class of each that is a record."""
    hints = get_type_hints(layout, include_extras=True).items()
    return {name: getattr(hint, "__metadata__", [hint])[0] for name, hint in hints if hint not in (int, float, bool)}


class Fields:
    """Fills one record from Python, and keeps alive the arrays and functions that it points to.

    Each record within it becomes an attribute, with `Fields` of its own.
    """

    def __init__(self, record: Any, layout: type) -> None:
        self.record = record
        self._kinds = _declarations(layout)
        self._targets: dict[str, Any] = {}
        for name, kind in self._kinds.items():
            if isinstance(kind, type):
                setattr(self, name, Fields(np.void.__getitem__(record, name), kind))  # a plain view is quick to read

    def __getitem__(self, name: str) -> Any:
        """Return a number, or the flat array or the function at an address. That is None until it has been set."""
        return self._targets.get(name) if name in self._kinds else self.record[name]

    def part(self, name: str) -> Fields:
        """Return the `Fields` of a record within this one."""
        return getattr(self, name)

    def set(self, **values: Any) -> None:
        """Set fields. One that holds an address takes the array or the function itself."""
        for name, value in values.items():
            self.record[name] = self._address(name, value) if name in self._kinds else value

    def reserve(self, name: str, size: int) -> None:
        """Make the scratch array `name` at least `size` doubles long, aligned for vector loads."""
        if self[name] is None or self[name].size < size:
            padded = np.zeros(size + 8)
            self.set(**{name: padded[-padded.ctypes.data % 64 // 8 :]})

    def _address(self, name: str, target: Any) -> int:
        kind = self._kinds[name]
        self._targets[name] = target
        if kind == "hook":
            return id(target)
        if kind in _SIGNATURES:
            return address_of(target, _SIGNATURES[kind])
        self._targets[name] = pointer_to(np.ascontiguousarray(target, kind))
        return self[name].ctypes.data
