"""The memory of the Gauss-Newton method: a ring of nodes, at and between rows, that may still be re-linearised.

A Gaussian is stored as ``[mean | L]`` with covariance L·Lᵀ. An affine map is stored as ``[value | slope | N]``,
meaning value + slope·(q − centre) + N·e with standard normal e.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# The entries of `Window.cursor`: four nodes, counted from the start of the run, and how many in the window have data.
ANCHOR, NEWEST, LAST_AT_PRIOR, LAST_FULL_PASS, MEASURED_NODES = range(5)

# The columns of `Window.scores`. An error is the variance that an affine map leaves unexplained, as a share.
NODE_LOG_LIKELIHOOD, NODE_NIS, MEASURED, SENSOR_ERROR, TRANSITION_ERROR, BETWEEN_ROWS, PIECES, SHARE = range(8)

MOST_NODES_PER_ROW = 8
MOSTLY_NONLINEAR = 0.5  # as a share of a forecast's variance
CLEAR_LOSS = 5.0  # of log-likelihood


class Window(NamedTuple):
    """Node k is in slot ``k % capacity`` of each array. The anchor's filtered belief is final."""

    cursor: np.ndarray
    times: np.ndarray
    inputs: np.ndarray
    values: np.ndarray
    points: np.ndarray  # the Gaussians about which the maps were last linearised
    transitions: np.ndarray  # from the node before to this node's states
    sensors: np.ndarray
    centres: np.ndarray  # of the transition, and of the sensors
    tilts: np.ndarray  # likewise; see `tilts`
    filtered: np.ndarray
    smoothed: np.ndarray
    backward: np.ndarray  # from this node's standardised filtered belief to that of the node before
    shapes: np.ndarray  # the expansion that the transition gave
    innovations: np.ndarray  # and their stds
    scores: np.ndarray

    @classmethod
    def starting_from(
        cls,
        prior: np.ndarray,
        t0: float,
        inputs: np.ndarray,
        *,
        capacity: int,
        states: int,
        sensors: int,
        terms: int,
    ) -> Window:
        n = len(prior)
        sizes = {
            "times": (),
            "inputs": (len(inputs),),
            "values": (sensors,),
            "points": (n, 1 + n),
            "transitions": (states, 1 + n + states),
            "sensors": (sensors, 1 + n + sensors),
            "centres": (2, n),
            "tilts": (2, n),
            "filtered": (n, 1 + n),
            "smoothed": (n, 1 + n),
            "backward": (n, 1 + n + states),
            "shapes": (n, terms),
            "innovations": (2, sensors),
            "scores": (SHARE + 1,),
        }
        window = cls(
            np.zeros(MEASURED_NODES + 1, np.int64),
            **{name: np.zeros((capacity, *size)) for name, size in sizes.items()},
        )
        window.times[0], window.inputs[0], window.values[0] = t0, inputs, np.nan
        window.points[0] = window.filtered[0] = window.smoothed[0] = window.shapes[0, :, : 1 + n] = prior
        return window


class TiltCode(NamedTuple):
    """The addresses of the kernels of `tilts`, or zeros if there is no process noise."""

    transition_covariance: int = 0
    sensor_covariance: int = 0
    move: int = 0
    apply: int = 0


class Settings(NamedTuple):
    """What the compiled loop needs to know besides the window."""

    noise_root: np.ndarray
    periods: np.ndarray
    gate_limits: np.ndarray
    pairs: np.ndarray  # (term, germ, germ) of the variables' second-order terms; empty without process noise
    tilt_code: TiltCode
    germs: int
    iterations: int
    tolerance: float
    lag: int  # zero if it chooses itself
    longest: int  # the most nodes in the window, with or without data
    keeps_all: bool  # whether no node may be overwritten, as in smoothing
    settled_error: float
    linear: bool
    linear_sensors: bool
