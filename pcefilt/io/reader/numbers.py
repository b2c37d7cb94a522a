"""The place from which the noise of sensors imports `is_number`."""

from pcefilt.io.cells import is_number as is_number
