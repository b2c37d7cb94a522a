"""How often simulated innovations are warned of as a pattern: the false alarms, and the power against AR(1) errors."""

import numpy as np
from scipy import signal

from pcefilt.results.diagnostics import pattern_false_alarm, serial_correlation


def is_warned_of(innovations):
    """Test ``(sensors, experiments, readings)`` innovations as a result does: each series, and then each sensor."""
    sensors, experiments, readings = innovations.shape
    apart = pattern_false_alarm(sensors, experiments)
    together = pattern_false_alarm(sensors, 1)
    if any(serial_correlation(series, apart) for series in innovations.reshape(-1, readings)):
        return True
    return experiments > 1 and any(serial_correlation(series.ravel(), together) for series in innovations)


def main():
    rng = np.random.default_rng(1)
    for readings, sensors, experiments, trials in [
        (12, 1, 1, 30_000),
        (20, 1, 1, 30_000),
        (40, 1, 1, 30_000),
        (100, 1, 1, 30_000),
        (1000, 1, 1, 3000),
        (20, 10, 1, 6000),
        (20, 3, 20, 1500),
        (8, 3, 50, 800),
    ]:
        alarms = sum(is_warned_of(rng.normal(size=(sensors, experiments, readings))) for _ in range(trials))
        print(f"Independent, {readings} readings, {sensors} sensors, {experiments} experiments: {alarms} of {trials}")
    for readings in (20, 40, 100):
        errors = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(1000, 40 + readings)))[:, 40:]
        errors /= np.sqrt(np.mean(errors**2, axis=1, keepdims=True))  # as when the noise level is inferred
        print(f"AR(1), {readings} readings: {np.mean([is_warned_of(each[None, None]) for each in errors]):.0%}")


if __name__ == "__main__":
    main()
