"""Each short form of `pipeline` means what the same source means in Python."""

import math
import sys

import numba
import numpy as np
import pytest

from pcefilt.runtime.compilation import JIT_ENABLED, internal, kernel

pytestmark = pytest.mark.skipif(not JIT_ENABLED, reason="needs the compiler")


@kernel
def ranges(start, stop, step):
    digits = 0
    for i in range(start, stop, step):
        digits = 31 * digits + i
    for i in range(start, stop):
        digits = 7 * digits + i
    for place, i in enumerate(range(stop)):
        digits += place * i
    return digits


@pytest.mark.parametrize("bounds", [(0, 5, 2), (4, -3, -3), (3, 3, 1), (5, 2, 1), (2, 5, -1), (-4, -1, 1)])
def test_ranges(bounds):
    assert ranges(*bounds) == ranges.py_func(*bounds)


@kernel
def indexing(cube, i, j):
    cube[i, j, -1] = 5
    row = cube[i][j]
    row[np.uint64(1)] += cube[j, i][0]
    return cube[i, j, 1], cube[i].size, len(cube[i, j]), cube[i].shape, cube[i], cube[1:, j]


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("place", [(0, 1), (-1, -2), (1, -1)])
def test_indexing(order, place):
    cube = np.arange(24.0).reshape(2, 3, 4).copy(order)
    twin = cube.copy()
    np.testing.assert_equal(indexing(cube, *place), indexing.py_func(twin, *place))
    np.testing.assert_array_equal(cube, twin)


@kernel
def arithmetic(x, y, n):
    return min(x, y), max(x, y), max(x, 0, n), min(n, 2), x**2, x**5, n**3, x**-2, n / 2, n // 2, x != y, x <= n


@pytest.mark.parametrize("arguments", [(1.5, -2.0, -3), (math.nan, 1.0, 7), (0.5, math.nan, 0), (math.inf, 0.0, 1)])
def test_arithmetic(arguments):
    np.testing.assert_equal(arithmetic(*arguments), arithmetic.py_func(*arguments))


@internal
def second_row(matrix):
    return matrix[1]


@internal
def doubled(vector):
    if len(vector) > 3:
        raise ValueError("The vector is too long.")
    return 2 * vector


@kernel
def own_or_borrowed(matrix, count):
    vector = matrix[0]
    for turn in range(count):
        if turn == 1:
            vector = second_row(matrix)
            continue
        vector = doubled(vector)[:]
    return vector, matrix[np.argsort(matrix[:, 0])][0]


@pytest.mark.parametrize("count", range(4))
def test_arrays_live_as_long_as_they_are_used_and_no_longer(count):
    matrix = np.arange(6.0).reshape(2, 3).copy()
    expected = own_or_borrowed.py_func(matrix.copy(), count)
    references = sys.getrefcount(matrix)
    np.testing.assert_equal(own_or_borrowed(matrix, count), expected)
    assert sys.getrefcount(matrix) == references


@kernel
def replaces_its_argument(vector, count):
    for _ in range(count):
        vector = doubled(vector)
    return vector[0]


@pytest.mark.parametrize("count", range(3))
def test_an_argument_that_is_replaced_keeps_its_references(count):
    vector = np.ones(2)
    references = sys.getrefcount(vector)
    assert replaces_its_argument(vector, count) == 2**count
    assert sys.getrefcount(vector) == references


def test_an_exception_passes_through_its_callers():
    with pytest.raises(ValueError, match="too long"):
        own_or_borrowed(np.ones((2, 4)), 1)


def test_other_functions_go_through_numbas_own_stages():
    @kernel
    def catches(matrix):
        try:
            return doubled(second_row(matrix))[0]
        except Exception:
            return -1.0

    assert [catches(np.ones((2, width))) for width in (3, 4)] == [2.0, -1.0]
    assert numba.njit(lambda matrix: second_row(matrix)[0])(np.eye(2) + 3) == 3.0


def test_a_kernel_can_print(capsys):
    @internal
    def show(number):
        print("the number is", number)

    kernel(lambda number: show(number))(4)
    assert capsys.readouterr().out == "the number is 4\n"
