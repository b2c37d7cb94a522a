"""Compiling with numba, and keeping the machine code between runs."""

from pcefilt.compilation.decorators import JIT_ENABLED as JIT_ENABLED
from pcefilt.compilation.decorators import addressed as addressed
from pcefilt.compilation.decorators import internal as internal
from pcefilt.compilation.decorators import internal_or as internal_or
from pcefilt.compilation.decorators import kernel as kernel
