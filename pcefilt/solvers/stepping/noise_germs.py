"""Puts the covariance that process noise has gained into the noise germs of an expansion, in compiled code."""

from __future__ import annotations

import math

import numpy as np
from numba import carray

from pcefilt.runtime.compilation import addressed, internal
from pcefilt.runtime.compilation.matrices import cut, grown_root, paste, row_dot, solve_lower, triangularise, zeros
from pcefilt.runtime.compilation.pointers import doubles, integers
from pcefilt.solvers.stepping.context import DONE, Context, call_span
from pcefilt.solvers.stepping.lyapunov import covariance_in
from pcefilt.solvers.stepping.vectors import spend

_MOST_GROWTH = 4.0  # of a variance in one piece, past which the old curvature says nothing about the new
_FORGOTTEN = 0.9  # the share of a state's noise from the last piece, past which the earlier pieces do not count


@internal
def _gained(context: Context) -> np.ndarray:
    return carray(covariance_in(context, doubles(context.vector)), (context.states, context.states))


@internal
def _correlation(context: Context) -> np.ndarray:
    return carray(doubles(context.noise.correlation), (context.states, context.states))


@internal
def _variance(expansion: np.ndarray, state: int) -> float:
    return row_dot(expansion, state, state, 1)


@internal
def _times_transposed(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = zeros(len(left), len(right))
    for i in range(len(left)):
        for j in range(len(right)):
            for k in range(left.shape[1]):
                product[i, j] += left[i, k] * right[j, k]
    return product


@internal
def _whitened_noise(context: Context, expansion: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Return root⁻¹·N, for the first-order terms N of the noise germs."""
    terms = zeros(context.states, context.states)
    cut(expansion, terms, 0, context.noise.column)
    solve_lower(root, terms)
    return terms


@internal
def _fade(context: Context, expansion: np.ndarray, stacked: np.ndarray) -> np.ndarray:
    """Shrink the higher terms in the noise germs, and return the covariance gained plus that which they lose.

    A germ that takes up new noise is only correlated with what it was, by r, so a term of degree d in it keeps rᵈ.
    """
    states = context.states
    gained = zeros(states, states)
    paste(_gained(context), gained, 0, 0)
    powers = carray(integers(context.noise.powers), (context.width, states))
    overlap = _whitened_noise(context, expansion, grown_root(stacked, gained))
    correlations = np.empty(states)
    for j in range(states):
        total = 0.0
        for k in range(states):
            total += stacked[states + j, k] * overlap[k, j]
        correlations[j] = min(max(total, 0.0), 1.0)
    for term in range(context.noise.column + states, context.width):
        kept = 1.0
        for j in range(states):
            for _ in range(powers[term, j]):
                kept *= correlations[j]
        if kept < 1.0:
            for i in range(states):
                for k in range(states):
                    gained[i, k] += (1.0 - kept**2) * expansion[i, term] * expansion[k, term]
            for i in range(states):
                expansion[i, term] *= kept
    return gained


@internal
def _absorb_noise(context: Context, expansion: np.ndarray) -> None:
    """Grow the first-order terms N of the noise germs until N·Nᵀ has gained P, and turn them as little as may be.

    With N = L·Q for a triangular L and an orthogonal Q, the new terms are root·Q, where root·rootᵀ = L·Lᵀ + P. The
    new germs then have the correlation Qᵀ·root⁻¹·N with the old ones.
    """
    states = context.states
    stacked = zeros(2 * states, states)
    cut(expansion, stacked[:states], 0, context.noise.column)
    for i in range(states):
        stacked[states + i, i] = 1.0
        for j in range(states):
            if stacked[i, j] ** 2 <= 1e-20 * _gained(context)[i, i]:  # the rounding of a zero must not choose Q
                stacked[i, j] = 0.0
    triangularise(stacked, states)  # which leaves L above Qᵀ
    turn = stacked[states:]
    root = grown_root(stacked, _fade(context, expansion, stacked))
    if context.noise.tracks_correlation:
        so_far = _times_transposed(_correlation(context), _whitened_noise(context, expansion, root))
        paste(_times_transposed(so_far, turn), _correlation(context), 0, 0)
    paste(_times_transposed(root, turn), expansion, 0, context.noise.column)
    spend(context, float(states * (3 * states**2 + context.width)))


@internal
def _advance_in_pieces(context: Context, expansion: np.ndarray, length: float, pieces: int) -> int:
    for i in range(context.states):
        for j in range(context.states):
            _correlation(context)[i, j] = 1.0 if i == j else 0.0
    for piece in range(pieces):
        outcome = call_span(context.flow.move, (context, length * piece / pieces, length * (piece + 1) / pieces))
        if outcome != DONE:
            return outcome
        context.at_prior = False
        _absorb_noise(context, expansion)
    return DONE


@internal
def _agree(context: Context, fine: np.ndarray, coarse: np.ndarray) -> bool:
    for state in range(context.states):
        mean = fine[state, 0]
        std = math.sqrt(_variance(fine, state))
        change = max(abs(mean - coarse[state, 0]), abs(std - math.sqrt(_variance(coarse, state))))
        if change > context.noise.tolerance * std + 10.0 * context.control.tolerance * abs(mean):
            return False
    return True


@internal
def _is_too_small_to_matter(context: Context, expansion: np.ndarray) -> bool:
    """Return whether curvature would move the moments by less than the tolerance if it felt the noise just gained.

    The spread that it did feel produced the higher-order terms, and the effect grows with the variance.
    """
    growth = 0.0
    for state in range(context.states):
        gained = _gained(context)[state, state]
        if gained > 0.0:
            growth = max(growth, gained / max(_variance(expansion, state) - gained, 1e-300))
    if context.noise.varies or growth > _MOST_GROWTH:
        return False
    for state in range(context.states):
        curved = row_dot(expansion, state, state, context.noise.column + context.states)
        if curved * growth**2 > context.noise.tolerance**2 * _variance(expansion, state):
            return False
    return True


@internal
def _forgets_earlier_noise(context: Context, expansion: np.ndarray) -> bool:
    """Return whether a state has its noise from the last piece alone. Pieces that long agree without being right."""
    for state in range(context.states):
        noise = 0.0
        for j in range(context.states):
            noise += expansion[state, context.noise.column + j] ** 2
        if _gained(context)[state, state] > _FORGOTTEN * noise:
            return True
    return False


@addressed
def advance_with_noise(context: Context, start: float, length: float) -> int:
    """Cross an interval. Nonlinear terms feel only the noise absorbed so far, so halve the pieces until they agree."""
    noise = context.noise
    expansion = carray(doubles(context.expansion), (context.variables, context.width))
    if noise.pieces or not noise.is_split:
        noise.pieces_needed = noise.pieces
        pieces = round(length / context.control.max_step) if context.discrete else noise.pieces
        return _advance_in_pieces(context, expansion, length, max(pieces, 1))
    initial = zeros(context.states, context.width)
    coarse = zeros(context.states, context.width)
    cut(expansion, initial, 0, 0)
    at_prior = context.at_prior
    pieces = 1
    while True:
        outcome = _advance_in_pieces(context, expansion, length, pieces)
        if outcome != DONE:
            return outcome
        converged = _agree(context, expansion, coarse) if pieces > 1 else _is_too_small_to_matter(context, expansion)
        if pieces < noise.probed_pieces and _forgets_earlier_noise(context, expansion):
            converged = False
        if converged or pieces >= noise.most_pieces:
            noise.pieces_needed = max(1, pieces // 2) if converged else pieces
            return DONE
        cut(expansion, coarse, 0, 0)
        paste(initial, expansion, 0, 0)
        context.at_prior = at_prior
        pieces *= 2
