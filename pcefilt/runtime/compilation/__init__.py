"""Compiling with numba, and keeping the machine code between runs."""

from pcefilt.runtime.compilation.decorators import JIT_ENABLED as JIT_ENABLED
from pcefilt.runtime.compilation.decorators import addressed as addressed
from pcefilt.runtime.compilation.decorators import internal as internal
from pcefilt.runtime.compilation.decorators import internal_or as internal_or
from pcefilt.runtime.compilation.decorators import kernel as kernel
