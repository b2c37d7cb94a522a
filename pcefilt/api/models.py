"""`Model` and `BlackBox`: what a user states, with the methods that need the compiler.

Those methods import it when they are called, so that stating a model stays quick.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.black_box import BlackBoxModel
from pcefilt.modelling.symbolic_model import SymbolicModel
from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.options import plain_numbers

if TYPE_CHECKING:
    import pandas as pd

    from pcefilt.algebra.variable import RandomVariable
    from pcefilt.forecasts.galerkin_system import GalerkinSystem
    from pcefilt.forecasts.state import State


class Simulator(BaseModel):
    """A model of either kind, which can draw its own trajectories and carry a random vector."""

    @plain_numbers
    def advance(
        self,
        x: RandomVariable | State,
        start: float,
        stop: float,
        *,
        known: Mapping[Any, float] | None = None,
        degree: int | None = None,
        inputs: Any = None,
        integrator: Any = None,
        events_at_start: bool | None = None,
    ) -> RandomVariable:
        """Carry a random vector from one time to a later one, by Galerkin projection onto its own germs.

        This is the forecast step of a filter by hand. It is not checked, so over a long time use `propagate`. Process
        noise adds one germ for each state. A model without a Galerkin system, such as a black box, is run at the nodes
        of a quadrature. The projection is in the user's units, and knows nothing of `bounds`.

        Parameters
        ----------
        x : RandomVariable or State
            The `states` in the model's order, and then those of its `parameters` that are not `known`. A `State`
            may be given in place of that vector, and brings its own known parameters and inputs.
        start, stop : float
            The events after `start` happen, up to and at `stop`.
        known : mapping, optional
            The parameters that are numbers.
        degree : int, optional
            The degree of the result, at which `x` is truncated too. By default it is 2, as in a filter, or that of `x`
            if it is higher and the germs are few.
        inputs : DataFrame or mapping, optional
            For a model with inputs: a column for each, indexed by time, or a constant value for each.
        integrator : optional
            As in `assimilate`.
        events_at_start : bool, optional
            Whether the events at `start` have yet to happen. A `State` knows that, and so does a vector that was
            computed from the last step. For any other, an event at `start` needs this option.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> pf.Model({x: -k * x}).advance(pf.normal([1.0], 0.1), 0, 1, known={k: 0.5})
        RandomVariable([0.60653 ± 0.06065], germs=1, terms=2)
        """
        from pcefilt.forecasts.advancing import advance

        return advance(self, x, start, stop, known, degree, inputs, integrator, events_at_start)

    def simulate(
        self,
        prior: Mapping[Any, Any],
        times: Any,
        *,
        noise_std: Any = None,
        noise_cov: Any = None,
        inputs: Any = None,
        t0: Any = None,
        time_unit: str | None = None,
        rng: Any = None,
        integrator: Any = None,
        return_truth: bool = False,
        subjects: Any = None,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Draw one trajectory, and measure it with noise.

        Parameters
        ----------
        prior : mapping
            The initial states and the parameters. Whatever is uncertain is drawn once. Where an `each`, here or in
            another argument, names experiments, the tables are indexed by (experiment, time).
        times : array_like
            When to measure.
        noise_std, noise_cov : optional
            As in `assimilate`. Without them the measurements are exact, apart from counts.
        inputs : DataFrame or mapping, optional
            A column for each input, and for any error bars that `noise_std` names, indexed by time; or constants.
        t0 : number or date, optional
            When the initial states hold, as in `propagate`.
        time_unit : str, optional
            The model's unit of time, if the times are dates or durations.
        rng : int or numpy.random.Generator, optional
            The seed or the source of the random numbers. Without one, each call draws anew.
        integrator : optional
            As in `assimilate`.
        return_truth : bool
            Also return the true states, the drawn parameters and the outputs.
        subjects : int or sequence of names, optional
            The experiments of a study, such as the subjects of a `population`, unless an `each` or the `inputs` name
            them. A number counts from 1. Covariates come from `inputs`, and become columns of the data.

        Returns
        -------
        data : DataFrame
            A column per sensor and input, ready for `assimilate`. It also has a row wherever an input changes.
        truth : DataFrame
            Only with `return_truth`.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> pf.Model({x: -k * x}).simulate({x: 1.0, k: 0.5}, [0, 2])["x"].round(4).tolist()
        [1.0, 0.3679]
        """
        from pcefilt.forecasts.simulation import simulate
        from pcefilt.modelling.outlook import Outlook

        outlook = Outlook(times, t0, inputs, time_unit)
        data, truth = simulate(self, prior, outlook, noise_std, noise_cov, rng, integrator, subjects)
        return (data, truth) if return_truth else data


class Model(SymbolicModel, Simulator):
    """Differential equations dx = f(x, p, u, t)·dt + g·dW, and what is measured of them.

    Parameters
    ----------
    equations : mapping, or list of sympy.Eq
        The right-hand side f of each state. A state is a symbol or a function ``x(t)``. Every other free symbol,
        apart from the time, the inputs and the outputs, is a parameter. In a list, ``Eq(x(t).diff(t), ...)`` defines a
        state and ``Eq(y(t), ...)`` an output. A closed form has no states: pass ``{}``.
    observe : mapping or list, optional
        An expression or a `Sensor` for each data column, or a list of the states and outputs that are measured. By
        default all of those are, each under its own name.
    outputs : mapping, optional
        Named formulas of states, parameters, inputs, the time and other outputs. Results report them like states, and
        every other expression of the model may use them.
    time : sympy.Symbol, optional
        The symbol for the time, if an expression uses it.
    inputs : sequence of sympy.Symbol
        Known signals, read from the data columns of the same name.
    interpolation : {"hold", "linear"}
        Whether an input keeps its value until the next row, or changes linearly between rows.
    diffusion : mapping or matrix, optional
        The process noise g of some states, in Itô's sense. Each has its own Wiener process, and may depend on
        the state. For correlated noise, a matrix with a row per state and a column per Wiener process.
    bounds : mapping, optional
        ``(lower, upper)`` for states or parameters, with None for no bound. A bounded quantity is estimated in
        its logarithm (one bound) or its inverse tanh (two), so it must start strictly inside.
    events : sequence of Event
        Jumps of the states. Those at one time happen in this order.
    doses : state, Dose or mapping, optional
        Where the doses of a record from `read_dosing` go: a state or a `Dose` for each CMT, or one for all. A state
        that the prior leaves out then starts at zero.

    Attributes
    ----------
    states, parameters, inputs : tuple of str
        The names, in the model's order.
    equations, outputs, sensors, diffusion, bounds, doses : dict
        Keyed by name. A change to them is checked, and takes effect, at the next use. Earlier results stay as they are.

    Examples
    --------
    >>> x, v, k = sp.symbols("x v k")
    >>> pf.Model({x: v, v: -k * x}, observe={"position": x})
    Model
      dx/dt = v
      dv/dt = -k*x
      parameters: k
      sensors: position = x
    """

    @plain_numbers
    def galerkin_system(self, prior: Mapping[Any, Any], *, degree: int = 2) -> GalerkinSystem:
        """Return the equations of the coefficients, on a basis of up to 126 terms in the germs of `prior`.

        ``x_k`` is the coefficient of the k-th orthonormal polynomial, so ``x_0`` is the mean. A term that is not a
        polynomial is shown as an expectation. With their ``initial`` and ``known`` values the equations give the
        forecast of ``pf.propagate(model, prior, times, degree=degree)``, without any process noise. They hold between
        events, so ``initial`` includes those at the start, and is refused if there are later ones.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> system = pf.Model({x: -k * x}).galerkin_system({x: 1.0, k: pf.normal(1.0, 0.1)}, degree=1)
        >>> system
        dx_0/dt = -k_0*x_0 - k_1*x_1
        dx_1/dt = -k_0*x_1 - k_1*x_0
        >>> system.basis, system.initial, system.known
        ([1, xi_1], {x_0(t): 1.0, x_1(t): 0.0}, {k_0: 1.0, k_1: 0.1})
        """
        from pcefilt.forecasts.galerkin_system import galerkin_system

        return galerkin_system(self, prior, degree)


class BlackBox(BlackBoxModel, Simulator):
    """A simulator that is not in SymPy. It is run at chosen points, by `Quadrature` (the default) or `Regression`.

    Parameters
    ----------
    step : callable
        ``step(x, p, t0, t1)`` returns the states at `t1` from the states `x` at `t0` and the parameters `p`, all
        plain arrays. With inputs it is ``step(x, p, t0, t1, u)``, where `u` is held over the step.
    states, parameters, inputs : sequence of str
        The names, in the order of the arrays.
    observe : mapping or list, optional
        For each data column the name of a state or output, a function ``(x, p)``, or a `Sensor` of either. By default
        every state and output is measured under its own name.
    outputs : mapping, optional
        Named functions ``(x, p)`` that each return one number. Results report them like states.
    diffusion : mapping, optional
        A constant process noise for some states, per square root of time.
    bounds : mapping, optional
        As in `Model`.
    discrete : bool
        Whether `step` can only cross a whole number of steps.
    dt : float
        The time that one step of a discrete black box takes.

    Examples
    --------
    >>> def step(x, p, t0, t1):
    ...     return x * np.exp(-p[0] * (t1 - t0))
    >>> decay = pf.BlackBox(step, states=["x"], parameters=["k"])
    >>> forecast = pf.propagate(decay, {"x": 1.0, "k": pf.normal(1.0, 0.1)}, [0, 1])
    >>> print(round(forecast.final["x"].mean(), 4), forecast.check.verified)
    0.3697 True
    """

    def galerkin_system(self, prior: Mapping[Any, Any], *, degree: int = 2) -> NoReturn:
        """Raise a `ModelError`, since a black box has no equations to project."""
        raise ModelError(
            "A black box has no Galerkin system, as it has no equations to project. Write them in SymPy with pf.Model. "
            "For the coefficients of a forecast, take pf.propagate(model, prior, times).final.coefficients."
        )
