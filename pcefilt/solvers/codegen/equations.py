"""A model's expressions as the kernels need them: in unbounded coordinates, with each symbol in its role."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from pcefilt.algebra.series.transforms import Transform
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.modelling.symbols import real_symbol, symbol_names
from pcefilt.modelling.tables import Lookup, Table
from pcefilt.solvers.codegen.dosing import NO_DOSES, DoseUse, dose_formulas
from pcefilt.solvers.codegen.galerkin_plan import polynomial_degree
from pcefilt.solvers.codegen.gradient import Gradient
from pcefilt.solvers.codegen.indicators import Indicators, crossing_gaps, indicators_of, is_plain
from pcefilt.solvers.codegen.jumps import jumps_in
from pcefilt.solvers.codegen.kernels import Symbols
from pcefilt.solvers.codegen.regimes import Break, changes_smoothly, discontinuities_of, parts_of, timed_switches
from pcefilt.solvers.codegen.scalar_code import FiniteOrZero, Unwrapped
from pcefilt.solvers.codegen.sliding import with_sliding
from pcefilt.solvers.codegen.structure import Structure

_PREPARED: WeakKeyDictionary[SymbolicModel, dict[object, Equations]] = WeakKeyDictionary()


def equations_of(
    model: SymbolicModel, uncertain: tuple[str, ...], sensor_noise: Mapping[str, sp.Expr], doses: DoseUse = NO_DOSES
) -> Equations:
    """Return the `Equations` of a model with these uncertain parameters. They are worked out only once."""
    prepared = _PREPARED.setdefault(model, {})
    key = (uncertain, tuple(sensor_noise.items()), doses)
    if key not in prepared:
        prepared[key] = Equations(model, uncertain, sensor_noise, doses)
    return prepared[key]


class Equations(Structure):
    """A model's expressions, over symbols that are numbered by role so that their names affect nothing.

    Attributes
    ----------
    drift : tuple
        The rate of each state's coordinate, or its next value in a map.
    noise_amplitudes : list
        The factor on the white noise of each coordinate, or a row of factors on noises that they share.
    noise_variances : tuple
        The variance that each coordinate gains, and then the covariance of each of the `noise_pairs`.
    readings : tuple
        Each sensor on its own scale, and then their noise variances if any is an expression.
    """

    def __init__(
        self,
        model: SymbolicModel,
        uncertain: tuple[str, ...],
        sensor_noise: Mapping[str, sp.Expr],
        doses: DoseUse = NO_DOSES,
    ) -> None:
        self._discrete = model.is_discrete
        self._number_symbols(model, uncertain, sensor_noise)
        self._read_dynamics(model)
        self.events = jumps_in(
            model, self.symbols, self.convert, lambda name, value: to_coordinate(model.link(name), value)
        )
        self.jump_values = tuple(value for jump in self.events for value in jump.values.values())
        self.conditions = tuple(jump.condition for jump in self.events if jump.condition != sp.false)
        self._read_doses(model, doses)
        self._read_sensors(model, sensor_noise)

    def _number_symbols(
        self, model: SymbolicModel, uncertain: tuple[str, ...], sensor_noise: Mapping[str, sp.Expr]
    ) -> None:
        self._renamed: dict[sp.Basic, sp.Symbol] = {}

        def numbered(role: str, originals: Iterable[sp.Basic]) -> tuple[sp.Symbol, ...]:
            symbols = {original: real_symbol(f"{role}{place}") for place, original in enumerate(originals)}
            self._renamed |= symbols
            return tuple(symbols.values())

        candidates = dict.fromkeys([*model.parameters, *sorted(symbol_names(sensor_noise.values()))])
        others = {*model.states, *uncertain, *model.inputs, model.time}
        self.known_names = tuple(name for name in candidates if name not in others)
        stated = sp.Tuple(*model.expressions, *model.diffusion.values(), *sensor_noise.values())
        tables = sorted(stated.atoms(Table), key=str)
        inputs = numbered("u", map(real_symbol, model.inputs))
        (time,) = numbered("t", [real_symbol(model.time or "")])
        self.symbols = Symbols(
            states=numbered("x", map(real_symbol, model.states)),
            parameters=numbered("p", map(real_symbol, uncertain)),
            known=numbered("k", map(real_symbol, self.known_names)),
            inputs=inputs,
            time=time,
            tables=numbered("table", tables),
            moving=frozenset([time, *inputs] if model.interpolation == "linear" else [time]),
        )
        self.tables = dict(zip(self.symbols.tables, tables, strict=True))
        self._states = frozenset(self.symbols.states)
        self._unknowns = frozenset(self.symbols.unknowns)
        links = zip(self.symbols.states, map(model.link, model.states), strict=True)
        self._in_links = {state: from_coordinate(link, state) for state, link in links if not link.is_identity}

    @property
    def originals(self) -> dict[sp.Basic, sp.Basic]:
        """What each of the numbered symbols stands for in the model."""
        return {numbered: original for original, numbered in self._renamed.items()}

    def convert(self, expression: sp.Basic) -> sp.Basic:
        """Write one of the model's expressions in the numbered symbols, with the states in their coordinates."""
        return expression.xreplace(self._renamed).xreplace(self._in_links)

    def _read_dynamics(self, model: SymbolicModel) -> None:
        in_link = map_in_link if model.is_discrete else flow_in_link
        drift = []
        variances = []
        self.noise_amplitudes = []
        self._before_links = []
        for name, state in zip(model.states, self.symbols.states, strict=True):
            rate = model.equations[name].xreplace(self._renamed)
            noise = model.diffusion.get(name, sp.S.Zero).xreplace(self._renamed)
            variance = noise.dot(noise) if noise.is_Matrix else noise**2
            value, slope = in_link(model.link(name), state, rate, variance)
            self._before_links += [rate, variance]
            drift.append(value.xreplace(self._in_links))
            variances.append((slope**2 * variance).xreplace(self._in_links))
            self.noise_amplitudes.append((slope * noise).xreplace(self._in_links))
        noise_rows = {row: each for row, each in enumerate(self.noise_amplitudes) if each.is_Matrix}
        covariances = {(i, j): noise_rows[i].dot(noise_rows[j]) for i, j in combinations(noise_rows, 2)}
        self.drift = tuple(drift)
        self.noise_pairs: list[tuple[int, int]] = [pair for pair, value in covariances.items() if value != 0]
        self.noise_variances = (*variances, *(covariances[pair] for pair in self.noise_pairs))
        self._rates = self.drift + self.noise_variances

    def _read_doses(self, model: SymbolicModel, doses: DoseUse) -> None:
        self.dose_formulas = tuple(map(self.convert, dose_formulas(model)))
        links = map(model.link, model.states)
        self.baseline = tuple(map(to_coordinate, links, map(self.convert, doses.baseline)))
        self.has_uncertain_dose_times = not self._is_within(map(self.convert, doses.timing), 0)
        self._doses_need_points = self.has_uncertain_dose_times or doses.has_steady_state
        self._new_values = self.jump_values + self.dose_formulas + self.baseline

    def _read_sensors(self, model: SymbolicModel, sensor_noise: Mapping[str, sp.Expr]) -> None:
        self._measured: tuple[sp.Expr, ...] = ()
        for sensor in model.sensors.values():
            value = self.convert(sensor.expression)
            if sensor.scale == "log":
                value = sp.expand_log(sp.log(value))
            if sensor.period and not self._is_within([value], math.inf):
                value = Unwrapped(value, sp.Float(sensor.period))
            self._measured += (value,)
        levels = [sensor_noise.get(name, sp.S.Zero) for name in model.sensors] if sensor_noise else []
        self._sensor_variances = tuple(self.convert(level) ** 2 for level in levels)
        self.readings = self._measured + self._sensor_variances

    def constants(self, known: Mapping[str, float]) -> np.ndarray:
        packed = [table.packed for table in self.tables.values()]
        starts = np.cumsum([len(self.known_names) + len(packed), *map(len, packed)])[:-1]
        return np.concatenate([[known[name] for name in self.known_names], starts, *packed])

    def noise_only(self, parameters: Sequence[str], of_sensors: Sequence[str]) -> list[str]:
        used = sp.Tuple(*self.drift, *self._measured, *self._new_values, *self.conditions).free_symbols
        return [name for name, symbol in zip(parameters, self.symbols.parameters, strict=True) if symbol not in used]

    def _is_within(self, expressions: Iterable[sp.Basic], highest: float) -> bool:
        """Return whether all `expressions` are polynomials in the unknowns, of at most the `highest` degree."""
        degrees = (polynomial_degree(expression, self._unknowns) for expression in expressions)
        return all(degree is not None and degree <= highest for degree in degrees)

    def _reads_table_at_states(self, kind: str) -> bool:
        lookups = (part for part in parts_of(self._rates, self._states) if isinstance(part, Lookup))
        return any(self.tables[lookup.args[1]].kind == kind for lookup in lookups)

    def _is_discontinuous_in(self, symbols: frozenset[sp.Symbol]) -> bool:
        return self._reads_table_at_states("hold") or any(map(discontinuities_of, parts_of(self._rates, symbols)))

    @cached_property
    def is_polynomial(self) -> bool:
        return self._is_within(self._rates + self.readings + self._new_values, math.inf)

    @cached_property
    def has_constant_noise(self) -> bool:  # type: ignore[override]
        return self._is_within(self.noise_variances, 0)

    @cached_property
    def has_linear_drift(self) -> bool:  # type: ignore[override]
        is_affine = self._is_within(self.drift + self._new_values, 1) and not self._doses_need_points
        return is_affine and self._is_within(self.noise_variances + self.conditions, 0)

    @cached_property
    def has_linear_sensors(self) -> bool:  # type: ignore[override]
        return self._is_within(self._measured, 1) and self._is_within(self._sensor_variances, 0)

    @cached_property
    def has_kinks(self) -> bool:  # type: ignore[override]
        if self._is_discontinuous_in(self._unknowns) or self._reads_table_at_states("linear"):
            return True
        return not self._is_within(sp.Tuple(*self.drift).atoms(sp.Abs, sp.Min, sp.Max), 0)

    @property
    def is_smooth(self) -> bool:
        return not self.has_kinks

    @property
    def galerkin_obstacle(self) -> str:  # type: ignore[override]
        if self.may_slide:
            return "a state can slide along a jump in its equations"
        if self.runs_singly:
            return "the time of an event or of a switch depends on the states or on an uncertain parameter"
        if self.conditions:
            return "an event has a condition in place of a time"
        if self._doses_need_points:
            return "a dose has SS, or a time that depends on an uncertain parameter"
        return ""

    @cached_property
    def is_discontinuous(self) -> bool:
        """Whether the right-hand side jumps as a function of a state."""
        return self._is_discontinuous_in(self._states)

    @cached_property
    def drift_at_points(self) -> tuple[sp.Expr, ...]:
        """The drift of a point, which can rest on a jump as the coefficients of an expansion cannot."""
        return with_sliding(self.drift, self.symbols) if self.is_discontinuous and not self._discrete else self.drift

    @property
    def may_slide(self) -> bool:
        return self.drift_at_points != self.drift

    @cached_property
    def runs_singly(self) -> bool:
        """Whether each point has its own times to stop at."""
        return not self._is_within([*self.conditions, *(switch.value for switch in self.switches)], 0)

    @property
    def _timed_conditions(self) -> list[sp.Basic]:
        """The conditions that the user has stated, and that change with the time even if the states do not."""
        stated = [jump.condition for jump in self.events if jump.event.when is not None]
        return [condition for condition in stated if condition.has(*self.symbols.moving)]

    @cached_property
    def switches(self) -> tuple[Break, ...]:
        """Where the right-hand side jumps or has a kink, at times that follow from the parameters and the inputs."""
        return () if self._discrete else timed_switches([*self._rates, *self._timed_conditions], self.symbols)

    @cached_property
    def indicators(self) -> Indicators:
        """The indicators of pulses. They come from the equations as stated, as the links of bounds make no pulses."""
        stated = indicators_of(self._before_links, self._states, self.symbols.moving, self.tables)
        kinds = zip(stated, self._indicators_of_events(), strict=True)
        return Indicators(*(sp.Tuple(*own).xreplace(self._in_links).args + more for own, more in kinds))

    def _indicators_of_events(self) -> Indicators:
        """Return the indicators of the conditions that can change faster than the states do."""
        moving = self.symbols.moving
        stated = [jump.event.when.xreplace(self._renamed) for jump in self.events if jump.event.when is not None]
        bounded = frozenset(self._in_links)
        watched = [each.xreplace(self._in_links) for each in stated if not is_plain(each, self._states, bounded)]
        found = indicators_of(dict.fromkeys(self._timed_conditions + watched), self._states, moving, self.tables)
        squares = tuple(gap.xreplace(self._in_links) for gap in crossing_gaps(stated, self._states, moving))
        return found._replace(gaps=found.gaps + squares)

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], sp.Expr]:
        """The entries of ∂f/∂x that are not zero."""
        entries = {}
        columns = {state: column for column, state in enumerate(self.symbols.states)}
        gradient = Gradient(self._states)
        for row, value in enumerate(self.drift):
            slopes = gradient(value)
            for state in sorted(slopes, key=columns.__getitem__):
                slope = slopes[state]
                entries[row, columns[state]] = slope if self._is_within([slope], math.inf) else FiniteOrZero(slope)
        return entries

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether the drift is the same at all times between two switches."""
        return not any(changes_smoothly(rate, self.symbols.moving) for rate in self.drift_at_points)


def _exact(bound: float) -> sp.Expr:
    """Keep a whole bound an integer, so that x·(1 − x) cancels against the slope of its link."""
    return sp.Integer(int(bound)) if bound.is_integer() else sp.Float(bound)


def _distances(link: Transform, value: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return how far `value` is from the lower and the upper bound, or 1 where there is none."""
    return (
        value - _exact(link.lower) if math.isfinite(link.lower) else sp.S.One,
        _exact(link.upper) - value if math.isfinite(link.upper) else sp.S.One,
    )


def from_coordinate(link: Transform, coordinate: sp.Expr) -> sp.Expr:
    """Return a variable in its own units, from its unbounded coordinate."""
    if link.is_identity:
        return coordinate
    if math.isinf(link.upper):
        return _exact(link.lower) + sp.exp(coordinate)
    if math.isinf(link.lower):
        return _exact(link.upper) - sp.exp(-coordinate)
    return _exact(link.lower) + _exact(link.upper - link.lower) / (1 + sp.exp(-coordinate))


def to_coordinate(link: Transform, value: sp.Expr) -> sp.Expr:
    """Return the unbounded coordinate of a variable."""
    above, below = _distances(link, value)
    return value if link.is_identity else sp.log(above) - sp.log(below)


def link_slope(link: Transform, value: sp.Expr) -> sp.Expr:
    """Return the derivative of the unbounded coordinate by the variable."""
    above, below = _distances(link, value)
    width = link.upper - link.lower
    return (_exact(width) if math.isfinite(width) else 1) / (above * below)


def flow_in_link(link: Transform, state: sp.Symbol, drift: sp.Expr, variance: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return the drift of u = link⁻¹(x) by Itô's formula du = (u′·f + u″·g²/2)·dt + u′·g·dW, and u′."""
    if link.is_identity:
        return drift, sp.S.One
    slope = link_slope(link, state)
    terms = [slope * term for term in sp.Add.make_args(drift)]
    return sp.Add(*terms, slope.diff(state) * variance / 2), slope


def map_in_link(link: Transform, state: sp.Symbol, following: sp.Expr, variance: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Return the next value of u = link⁻¹(x) in a map, to second order in the noise, and u′ there."""
    if link.is_identity:
        return following, sp.S.One
    curvature = link_slope(link, state).diff(state).xreplace({state: following})
    return to_coordinate(link, following) + curvature * variance / 2, link_slope(link, following)
