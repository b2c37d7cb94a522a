"""Groups of formulas that are independent of one another, or that are cheaper to evaluate together."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from pcefilt.algebra.series.formulas import Formula
from pcefilt.algebra.series.program import Program


def linked(masks: Sequence[int]) -> list[np.ndarray]:
    """Group the positions of sets of germs, given as bits, so that different groups share no germ."""
    groups: list[tuple[int, list[int]]] = []
    for row, mask in enumerate(masks):
        rows = [row]
        apart = []
        for other_mask, other_rows in groups:
            if other_mask & mask:
                mask |= other_mask
                rows += other_rows
            else:
                apart.append((other_mask, other_rows))
        groups = [*apart, (mask, rows)]
    return [np.sort(rows) for _, rows in groups]


def sharing_keys(programs: Sequence[Program]) -> list[Hashable]:
    """Give equal keys to programs that have a step in common and have the same coordinates.

    The rows of one vector function are such programs. Evaluated together, they do their common work once, and each
    still gets the points that it would get alone.
    """
    uses = Counter(step for program in programs for step in program.steps if step not in program.polynomials)
    coordinates: dict[tuple[Formula, ...], Hashable] = {}
    keys: list[Hashable] = []
    for program in programs:
        inputs = tuple(program.polynomials)
        if inputs not in coordinates:
            # The coordinates are the germs themselves, or else sums of them that follow from the inputs.
            coordinates[inputs] = program.germs if len(program.families) == len(program.germs) else inputs
        most_used = max(program.steps, key=uses.__getitem__)
        keys.append((most_used, coordinates[inputs]))
    return keys


def joined(programs: Sequence[Program]) -> Program:
    """Return one program with the roots of all `programs`."""
    if len(programs) == 1:
        return programs[0]
    return Program(root for program in programs for root in program.roots)


def grouped_programs(formulas: Iterable[Formula]) -> list[Program]:
    """Put the distinct `formulas` into one program for each of their `sharing_keys`."""
    programs = [Program([formula]) for formula in dict.fromkeys(formulas)]
    groups: dict[Hashable, list[Program]] = {}
    for key, program in zip(sharing_keys(programs), programs, strict=True):
        groups.setdefault(key, []).append(program)
    return [joined(group) for group in groups.values()]
