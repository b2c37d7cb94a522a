"""Random variables as polynomial chaos expansions, with the arithmetic of NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import ArrayLike

from pcefilt.algebra import arithmetic, density_plot, display, moments, numpy_functions, rebasing, statistics, symbolic
from pcefilt.algebra.array_calls import holds_variable, unsupported
from pcefilt.algebra.conditioning import conditioned
from pcefilt.algebra.conditions import Condition
from pcefilt.algebra.integrals.statistics import moments_of_sum
from pcefilt.algebra.marginals import densities
from pcefilt.algebra.operands import finite_array, has_unit, is_plain, is_real_number, refuse_masked
from pcefilt.algebra.polynomials.basis import Basis, check_truncation, total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, hermite_norms
from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.polynomials.quadrature import from_normals
from pcefilt.algebra.sensitivity import Input, inputs_of, sensitivity_table, sobol_indices
from pcefilt.algebra.series.domains import DOMAINS
from pcefilt.algebra.series.expansion import Expansion, combine, exact_values, related
from pcefilt.algebra.series.external import Pointwise, as_bound_now
from pcefilt.algebra.series.truncation import Truncation
from pcefilt.runtime.errors import ModelError, check_count, refuse_dates
from pcefilt.runtime.memory import check_memory
from pcefilt.runtime.options import plain_numbers

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

R = TypeVar("R")

_less = partial(Condition.below, strictly=True)
_at_most = partial(Condition.below, strictly=False)
_COMPARISONS: dict[np.ufunc, Callable[[Any, Any], Condition]] = {
    np.less: _less,
    np.less_equal: _at_most,
    np.greater: lambda x, y: _less(y, x),
    np.greater_equal: lambda x, y: _at_most(y, x),
}
_REDUCTIONS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: np.sum,
    np.multiply: np.prod,
    np.maximum: np.max,
    np.minimum: np.min,
}


def _operator(function: Callable[[Any, Any], R], *, reflected: bool = False) -> Callable[..., R]:
    """Make the method of a binary operator, which leaves an operand that it does not know to that operand."""

    def method(self: RandomVariable, other: Any) -> R:
        other = _operand(other)
        if other is None:
            return NotImplemented
        return function(other, self) if reflected else function(self, other)

    return method


class RandomVariable(Expansion):
    """An immutable array of random variables, each a series ``Σ c_k ψ_k(ξ)`` in orthonormal polynomials.

    Make one with `normal`, `uniform`, `lognormal`, `multivariate_normal` or `random_variable`. Arithmetic, indexing and
    NumPy's functions work as on arrays, and correlations are tracked through the germs ξ. NumPy's functions run over
    components and give a random variable, while the methods, such as `mean`, run over chance and give numbers. A
    comparison gives a `Condition`.

    Products are Galerkin products (Pajonk et al. 2011, appendices C to E), truncated at `degree`. Where that drops
    terms, the variable also remembers the exact function of the germs. Its statistics then come from that function, by
    deterministic quadrature, with an `AccuracyWarning` if a moment may be off by more than 2%.

    An operation that is undefined with a probability above 1e-6, such as the logarithm of a normal, cuts off that tail
    and warns. Above 1% it raises a `ModelError`.

    Examples
    --------
    >>> a = pf.normal(1.0, 0.1)
    >>> a * a
    RandomVariable(1.01 ± 0.2005, germs=1, terms=3)
    >>> float((a - a).std())
    0.0
    """

    __slots__ = ("_origin",)
    _origin: Any  # The result that it was taken from; see `modelling.provenance`.
    __pandas_priority__ = 5000

    @staticmethod
    def _result_type() -> type[RandomVariable]:
        return RandomVariable

    @classmethod
    @plain_numbers
    def from_hermite(
        cls, coefficients: ArrayLike, *, degree: int | None = None, name: str | None = None
    ) -> RandomVariable:
        """Make ``Σ c_k He_k(ξ)`` in one new Gaussian germ, with the monic Hermite polynomials of the papers.

        The `coefficients` run along the last axis, from the mean on. `degree` and `name` are as in `normal`, except
        that the default degree is that of the series if this is above 4.

        Examples
        --------
        >>> pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
        RandomVariable(1.4 ± 0.755, germs=1, terms=3)
        """
        monic = finite_array(coefficients, "coefficients")
        if monic.ndim == 0 or monic.shape[-1] == 0:
            raise ModelError(f"coefficients must be a sequence that starts with the mean, got {coefficients!r}.")
        basis = total_degree_basis((HERMITE,), monic.shape[-1] - 1)
        germs = [replace(germ, name=name) for germ in new_germs([HERMITE])]
        return cls.from_coefficients(monic * hermite_norms(basis.degree), basis, germs, degree=degree)

    def hermite_coefficients(self) -> np.ndarray:
        """Return the series in the monic Hermite polynomials of the papers. This is the inverse of `from_hermite`.

        After the axes of the variable there is one for each of its germs, in the order of their creation. So entry
        ``[i, j]`` of a scalar in two germs is the coefficient of ``He_i(ξ_1) He_j(ξ_2)``, as in
        `numpy.polynomial.hermite_e.hermeval2d`.

        Examples
        --------
        >>> (pf.normal() ** 3).hermite_coefficients().round(12)
        array([0., 3., 0., 1.])
        """
        return symbolic.hermite_coefficients(self)

    def to_sympy(self) -> Any:
        """Return the series as a SymPy polynomial in the germs ``xi_1, xi_2, ...``, in the order of their creation.

        A vector or a matrix gives a `sympy.Matrix`, and more axes give a `sympy.Array`.

        Examples
        --------
        >>> (pf.normal(1, 2) * pf.normal(0, 3)).to_sympy()
        6.0*xi_1*xi_2 + 3.0*xi_2
        """
        return symbolic.to_sympy(self)

    __add__ = _operator(arithmetic.add)
    __radd__ = _operator(arithmetic.add, reflected=True)
    __sub__ = _operator(arithmetic.subtract)
    __rsub__ = _operator(arithmetic.subtract, reflected=True)
    __mul__ = _operator(arithmetic.multiply)
    __rmul__ = _operator(arithmetic.multiply, reflected=True)
    __truediv__ = _operator(arithmetic.divide)
    __rtruediv__ = _operator(arithmetic.divide, reflected=True)
    __pow__ = _operator(arithmetic.power)
    __rpow__ = _operator(arithmetic.power, reflected=True)
    __matmul__ = _operator(arithmetic.matmul)
    __rmatmul__ = _operator(arithmetic.matmul, reflected=True)
    __lt__ = _operator(_less)
    __gt__ = _operator(_less, reflected=True)
    __le__ = _operator(_at_most)
    __ge__ = _operator(_at_most, reflected=True)

    def __neg__(self) -> RandomVariable:
        return arithmetic.negative(self)

    def __pos__(self) -> RandomVariable:
        return self

    def __abs__(self) -> RandomVariable:
        return arithmetic.componentwise(np.abs, self, name="abs")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "reduce" and ufunc in _REDUCTIONS:
            return _REDUCTIONS[ufunc](self, **{"axis": 0} | options)
        operands = [_operand(value) for value in inputs]
        if method != "__call__" or options or any(operand is None for operand in operands):
            return NotImplemented
        if ufunc in arithmetic.OPERATORS:
            return arithmetic.OPERATORS[ufunc](*operands)
        if ufunc in _COMPARISONS:
            return _COMPARISONS[ufunc](*operands)
        if ufunc in (np.equal, np.not_equal):
            return NotImplemented
        gives_truth_values = all(signature.endswith(("?", "O")) for signature in ufunc.types)
        if ufunc.nout != 1 or ufunc.signature is not None or gives_truth_values:
            raise unsupported(ufunc)
        return arithmetic.componentwise(ufunc, *operands, name=ufunc.__name__, domain=DOMAINS.get(ufunc))

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, options: Any) -> Any:
        if not all(issubclass(each, RandomVariable | np.ndarray) for each in types):
            return NotImplemented
        return numpy_functions.dispatch(function, args, options, as_variable)

    @staticmethod
    def _operand(value: Any) -> Any:
        return _operand(value)

    def __len__(self) -> int:
        if self.ndim == 0:
            raise TypeError("A scalar random variable has no length. Make a vector of it with pf.stack([x]).")
        return self.shape[0]

    def __iter__(self) -> Iterator[RandomVariable]:
        return (self[row] for row in range(len(self)))

    def __float__(self) -> NoReturn:
        raise TypeError(
            "A random variable is not a number. Take its .mean(), use NumPy's functions in place of the math "
            "module's, or apply any Python function with pf.apply(function, x)."
        )

    def _sympy_(self) -> NoReturn:
        """Tell SymPy that this is no expression, so that it leaves ``sympy.pi * x`` to the variable."""
        from sympy import SympifyError

        raise SympifyError("a random variable. Use NumPy's functions on it, or take its .to_sympy()")

    def __bool__(self) -> NoReturn:
        raise TypeError("A random variable is neither true nor false. To branch, use pf.apply(function, x).")

    def __repr__(self) -> str:
        return display.as_text(self)

    def __format__(self, spec: str) -> str:
        return display.formatted(self, spec) if spec else str(self)

    def _repr_latex_(self) -> str | None:
        return display.as_latex(self)

    def sum(self, axis: int | tuple[int, ...] | None = None, *, out: None = None) -> RandomVariable:
        """Sum all components, or those along `axis`. `out` is there for `numpy.sum`."""
        return arithmetic.total(self, normalize_axis_tuple(range(self.ndim) if axis is None else axis, self.ndim))

    def apply(self, function: Callable[[Any], Any]) -> RandomVariable:
        """Apply any Python function of one number to each component; see `pcefilt.apply`."""
        return apply(function, self)

    @plain_numbers
    def truncate(self, degree: int, *, q: float = 1.0) -> RandomVariable:
        """Drop the terms beyond `degree`, and truncate later products and functions there too.

        If terms are dropped, the result is just that polynomial. A higher degree than before drops nothing, and
        makes later series more exact. With `q` below 1 the truncation is hyperbolic: it keeps the multi-indices α
        with ``(Σ α_i^q)^(1/q) <= degree``.
        """
        check_truncation(degree, q)
        kept = self._basis.terms.within(degree, q)
        basis = self._basis if kept.all() else Basis(self._basis.families, self._basis.terms.take(kept))
        formulas = None if self._coefficients[..., ~kept].any() else self._formulas
        return self._new(self._coefficients[..., kept], basis, self._germs, Truncation(degree, q), formulas)

    def rebase(self, method: str = "gaussian") -> RandomVariable:
        """Return a variable with the same mean and covariance, on one new Gaussian germ for each component.

        It is independent of all other variables, so stack those that must stay correlated. A filter that ends each
        step with this takes the same time for every step.

        Parameters
        ----------
        method : {"gaussian", "nataf"}
            The result is Gaussian, or with the Nataf transform it also has the skew of each marginal.

        Examples
        --------
        >>> (pf.normal(1.0, 0.1) * pf.uniform(1, 2)).rebase()
        RandomVariable(1.5 ± 0.3266, germs=1, terms=2)
        """
        return rebasing.rebased(self, method)

    def mean(self) -> Any:
        """Return the expectation of each component. `numpy.mean`, in contrast, averages the components."""
        return statistics.mean(self)[()]

    def var(self) -> Any:
        """Return the variance of each component."""
        return statistics.variance(self)[()]

    def std(self) -> Any:
        """Return the standard deviation of each component."""
        return np.sqrt(self.var())

    def cov(self) -> Any:
        """Return the covariance of the components, in shape ``shape + shape``."""
        return cov(self, self)

    def corr(self) -> Any:
        """Return the correlation of the components, in shape ``shape + shape``. It is 0 for a constant one."""
        return corr(self)

    @plain_numbers
    def moment(self, order: int, *, central: bool = False) -> Any:
        """Return ``E[x^order]`` of each component, or with `central` the moment about the mean.

        `order` is a whole number from 0 to 1,000. The power is not truncated at `degree`.
        """
        check_count("The order of a moment", order, 0)
        found = moments.central_moments(self, order)
        if not central:
            found = moments_of_sum(found, np.array([self.mean() ** n for n in range(order + 1)]))
        return found[order]

    def _standardised_moment(self, order: int, of_a_normal: float) -> Any:
        std = self.std()
        moment = (self / np.where(std > 0, std, 1.0)).moment(order, central=True)
        return np.select([std == 0, np.isinf(std)], [0.0, np.nan], moment - of_a_normal)[()]

    def skew(self) -> Any:
        """Return the skewness of each component. It is 0 for a constant one."""
        return self._standardised_moment(3, 0.0)

    def kurtosis(self) -> Any:
        """Return the excess kurtosis of each component. It is 0 for a normal or a constant one."""
        return self._standardised_moment(4, 3.0)

    def quantile(self, probability: ArrayLike) -> Any:
        """Return quantiles of each component, in shape ``np.shape(probability) + shape``.

        They are exact for a Gaussian and for the named distributions. Otherwise they come from a fine grid in one germ,
        or from at least 65,536 fixed quasi-random points in several, and in the tails from importance sampling. The
        probabilities 0 and 1 give the bounds of the variable, where those are known.
        """
        levels = finite_array(probability, "probability")
        if np.any((levels < 0) | (levels > 1)):
            raise ModelError(f"A probability must lie between 0 and 1, got {probability!r}. For 95%, give 0.95.")
        return statistics.quantile(self, levels)[()]

    def cdf(self, x: ArrayLike) -> Any:
        """Return the probability that each component is at most `x`, in shape ``np.shape(x) + shape``.

        The methods are those of `quantile`. An `AccuracyWarning` says if a tail probability may be off by more than
        10%.
        """
        return statistics.cdf(self, finite_array(x, "x", infinite=True))[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the marginal density of each component at `x`, in shape ``np.shape(x) + shape``.

        For a function of several inputs it is estimated from quasi-random points, to a few percent. A value with a
        probability of its own, as clipping gives, is not part of the density, and a constant has none.
        """
        return densities(self, finite_array(x, "x"))[()]

    def given(self, condition: Condition) -> RandomVariable:
        """Return this variable under one scalar `condition`, such as ``x > 0``.

        Variables that are given the same condition have the right joint distribution, and ``x.given(a).given(b)``
        equals ``x.given(a & b)``. Combining the result with a variable that depends on the condition's inputs, and was
        not given it, raises a `ModelError`.

        The result is exact if the condition depends on one germ or on one sum of Gaussians. Otherwise it rests on up to
        65,536 points, and warns when it is asked about its far tails. To condition on a noisy measurement, use `update`
        or `invert`.

        Examples
        --------
        >>> load = pf.normal(10, 1)
        >>> print(f"{load.given(load > 11):.3f}")
        11.525 ± 0.446
        """
        return conditioned(self, condition)

    def plot(self, *, axes: Axes | None = None, label: str | None = None) -> Axes:
        """Draw the density of each of up to 8 components, on new `axes` or on those given, and return the axes.

        A value with a probability of its own is drawn as a stem. `label` names the curves in a legend.
        """
        return density_plot.plot(self, axes, label)

    @plain_numbers
    def sample(self, size: int | tuple[int, ...] = (), rng: int | np.random.Generator | None = None) -> Any:
        """Draw joint random values, in shape ``size + shape``. `rng` is a seed or a NumPy generator.

        To draw several variables together, `stack` them first.
        """
        counts = tuple(np.atleast_1d(np.array(size, dtype=object)))
        if not all(isinstance(count, int | np.integer) and count >= 0 for count in counts):
            raise ModelError(f"The sample size must be a whole number from 0, or a tuple of them, got {size!r}.")
        draws = math.prod(map(int, counts))
        check_memory(2 * draws * (len(self._germs) + self.size), f"A sample of size {size}", "Draw it in parts.")
        normals = np.random.default_rng(rng).standard_normal((draws, len(self._germs)))
        values = exact_values(self, self._germs, from_normals(self._basis.families, normals.T))
        return np.moveaxis(values, -1, 0).reshape(counts + self.shape)[()]

    def sobol(self, *inputs: RandomVariable, total: bool = False) -> np.ndarray:
        """Return Sobol indices: the share of the variance that is due to each input, along a new last axis.

        Parameters
        ----------
        *inputs : RandomVariable
            By default, every germ in the order of its creation. Gaussian inputs and their transforms may be
            correlated; the share of each then includes what it tells of the others. Any other input represents the
            germs that it depends on.
        total : bool
            Whether to count the interactions with other inputs too.

        Examples
        --------
        >>> a, b = pf.normal(0, 1), pf.normal(0, 1)
        >>> (a + a * b).sobol(), (a + a * b).sobol(b, total=True)
        (array([0.5, 0. ]), array([0.5]))
        """
        if not all(isinstance(x, RandomVariable) for x in inputs):
            raise ModelError(f"Pass each input as a random variable, as in r.sobol(a, b); got {inputs!r}.")
        output, *given = related(self, *inputs)
        by_creation = sorted(self._germs, key=lambda germ: germ.serial)
        first, totals = sobol_indices(output, inputs_of(given) or [Input([germ]) for germ in by_creation])
        return totals if total else first

    @plain_numbers
    def sensitivity(self, *, order: int = 1) -> pd.DataFrame:
        """Tabulate the ``first`` and ``total`` Sobol index of each input, by the `name` that it was given.

        With ``order=2`` there is also a row for each pair, with the share of their interaction alone and of all
        interactions that have both. Dependent inputs that were made together count as one.

        Examples
        --------
        >>> a, b = pf.normal(name="a"), pf.normal(name="b")
        >>> (a + a * b).sensitivity(order=2)["first"].to_dict()
        {'a': 0.5, 'b': 0.0, 'a, b': 0.5}
        """
        return sensitivity_table(self, order)


def _operand(value: Any) -> Any:
    """Convert a value to a random variable or an array of floats. Return None if it can be neither."""
    if isinstance(value, RandomVariable):
        return value
    if is_plain(value):
        return np.asarray(value)
    if isinstance(value, list | tuple) and any(isinstance(item, RandomVariable) for item in value):
        return stack(value)
    if has_unit(value):
        return None
    refuse_masked("An operand", value)
    array = np.asarray(value)
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    refuse_dates("The value", value)
    if array.dtype != object or not all(holds_variable(item) or is_real_number(item) for item in array.flat):
        return None
    if holds_variable(array.tolist()):
        return stack(array.flat).reshape(array.shape)
    return array.astype(float)


def as_variable(value: Any) -> RandomVariable:
    """Return a variable as it is, a number or an array as a constant, and a nested sequence of those stacked."""
    operand = _operand(value)
    if operand is None:
        raise ModelError(f"A random variable, a number or an array of numbers was expected, got {value!r}.")
    return operand if isinstance(operand, RandomVariable) else RandomVariable._constant(operand)


def stack(variables: Iterable[RandomVariable | ArrayLike], axis: int = 0) -> RandomVariable:
    """Join random variables or numbers of one shape along a new `axis`. Nested lists give a matrix.

    Examples
    --------
    >>> pf.stack([pf.normal(1.0, 0.1), 2.0])
    RandomVariable([1 ± 0.1, 2 ± 0], germs=1, terms=2)
    """
    parts = [as_variable(value) for value in variables]
    shapes = list(dict.fromkeys(x.shape for x in parts))
    if len(shapes) != 1:
        raise ModelError(f"stack needs one or more random variables of one shape, but got the shapes {shapes}.")
    position = normalize_axis_index(axis, parts[0].ndim + 1)
    return combine(parts, lambda arrays: np.stack(arrays, axis=position))


def concatenate(variables: Iterable[RandomVariable | ArrayLike], axis: int = 0) -> RandomVariable:
    """Join random arrays or numbers along an existing `axis`. A scalar counts as a vector of one component."""
    parts = [x if x.ndim else x[None] for x in map(as_variable, variables)]
    if not parts:
        raise ModelError("concatenate needs one or more random variables, but got none.")
    position = normalize_axis_index(axis, parts[0].ndim)
    if len({(x.ndim, x.shape[:position], x.shape[position + 1 :]) for x in parts}) > 1:
        shapes = list(dict.fromkeys(x.shape for x in parts))
        raise ModelError(f"concatenate needs shapes that agree apart from axis {axis}, but got the shapes {shapes}.")
    return combine(parts, lambda arrays: np.concatenate(arrays, axis=position))


def cov(x: RandomVariable, y: RandomVariable | None = None) -> Any:
    """Return ``E[(x - E x)(y - E y)ᵀ]`` in shape ``x.shape + y.shape``. Without `y`, it is the covariance of `x`.

    Examples
    --------
    >>> a = pf.normal(0.0, 2.0)
    >>> float(pf.cov(a, 3 * a + pf.normal(0.0, 1.0)))
    12.0
    """
    x = as_variable(x)
    y = x if y is None else as_variable(y)
    rebasing.note_update(x, y)
    return statistics.covariance(x, y).reshape(x.shape + y.shape)[()]


def corr(x: RandomVariable, y: RandomVariable | None = None) -> Any:
    """Return the correlation of `x` with `y`, or with itself, in shape ``x.shape + y.shape``. It is 0 for a constant.

    Examples
    --------
    >>> a = pf.normal(0.0, 3.0)
    >>> float(pf.corr(a, a + pf.normal(0.0, 4.0)))
    0.6
    """
    x = as_variable(x)
    y = x if y is None else as_variable(y)
    scales = np.multiply.outer(x.std(), y.std())
    return np.clip(cov(x, y) / np.where(scales > 0, scales, 1.0), -1.0, 1.0)


def apply(function: Callable[..., Any], *variables: RandomVariable | ArrayLike) -> RandomVariable:
    """Apply any Python function of numbers to random variables, component by component.

    The result is the projection ``c_k = E[f(x, ...) ψ_k]`` by deterministic quadrature. The function gets one number
    from each of the `variables`, which are broadcast, and returns one number. It may branch or use the `math` module.

    It is called again for each statistic, at up to a million points, so it should be quick. For a costly function use
    ``pf.Quadrature().project``. A lambda keeps the values that its free names have now. If its answers change anyway,
    or it cannot be pickled with the variable, the series takes its place, with a warning where that matters.

    Examples
    --------
    >>> import math
    >>> pf.apply(math.hypot, pf.normal(3.0, 0.1), pf.normal(4.0, 0.1))
    RandomVariable(5.001 ± 0.09999, germs=2, terms=15)
    """
    if not callable(function) or not variables:
        raise ModelError(f"Call apply(function, x, ...) with a function and then its arguments, got {function!r}.")
    name = getattr(function, "__name__", "the function")
    vectorised = function if isinstance(function, np.ufunc) else Pointwise(as_bound_now(function), name)
    return arithmetic.componentwise(vectorised, *map(as_variable, variables), name=name)
