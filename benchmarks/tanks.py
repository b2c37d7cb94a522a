"""Fits the cascaded tanks' estimation record, and simulates the validation record. It needs ``../shared/data``."""

import time

import numpy as np
import pandas as pd
from published_posteriors import DATA

import pcefilt as pf
from pcefilt.models.cascaded_tanks import model, noise_std, prior

if __name__ == "__main__":
    table, started = pd.read_csv(DATA / "cascaded_tanks.csv", index_col=0), time.perf_counter()
    fitted, kept = (table[[f"u_{part}_V", f"y_{part}_V"]].set_axis(["u", "y"], axis=1) for part in ("est", "val"))
    start = {**pf.smooth(model, prior, fitted, noise_std=noise_std).mean.iloc[0], "lower": kept["y"].iloc[0]}
    simulated = pf.Model(model.equations, observe=model.sensors, inputs=["u"]).simulate(start, kept.index, inputs=kept)
    error = np.sqrt(np.mean((simulated["y"].to_numpy() - kept["y"].to_numpy()) ** 2))
    print(f"RMS error {error:.3f} V, in {time.perf_counter() - started:.0f} s")
