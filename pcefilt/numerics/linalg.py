"""NumPy's factorisations, for matrices that may be so large that Ctrl-C would have to wait for them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from pcefilt.runtime.interrupts import aside

Function = TypeVar("Function", bound=Callable[..., Any])

_BRIEF = 20_000_000  # So many multiplications take about 20 ms, for which Ctrl-C can wait.


def _interruptible(function: Function) -> Function:
    """Wrap a factorisation, so that for a large matrix it runs aside while Ctrl-C is served."""

    def call(matrix: np.ndarray, *arguments: Any, **keywords: Any) -> Any:
        if matrix.size * min(matrix.shape[-2:]) < _BRIEF:
            return function(matrix, *arguments, **keywords)
        return aside(function, matrix, *arguments, **keywords)

    return cast(Function, call)


cholesky = _interruptible(np.linalg.cholesky)
eigh = _interruptible(np.linalg.eigh)
eigvals = _interruptible(np.linalg.eigvals)
eigvalsh = _interruptible(np.linalg.eigvalsh)
lstsq = _interruptible(np.linalg.lstsq)
pinv = _interruptible(np.linalg.pinv)
qr = _interruptible(np.linalg.qr)
solve = _interruptible(np.linalg.solve)
svd = _interruptible(np.linalg.svd)
