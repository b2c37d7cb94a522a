"""What a user states: the model, its sensors and their noise, the prior, and the times and inputs of a run.

The files fall into five groups. In each, start with the one that is named first.

The model
    `symbolic_model` and `black_box`, over `base_model`. Its parts are read by `equation_forms`, `symbols`, `diffusion`,
    `events`, `doses`, `output_formulas` and `mechanics`.
Evaluating a formula
    `operations` lists what it may hold, and `tables` adds lookup tables. `source_code` and `quotients` translate it to
    Python, and `array_code` runs that on arrays.
Sensors and their noise
    `sensor`, with a law from `noise_laws`, `count_laws` or `autocorrelation`. `sensor_noise` reads how large the noise
    is, `unknown_noise` gives it a prior if that is not stated, and `readings` checks the data against the sensors.
The prior
    `prior`, from the `entries` of a user's dict and the formulas of `starts`. `merging` and `provenance` handle entries
    that come from an earlier result. `each`, `population`, `random_effects` and `experiment_priors` handle several
    experiments.
The rows of a run
    `timeline`, which `planning` builds from a `setting`, the `inputs` and the `totals`. `beginning` decides when the
    prior holds, `outlook` reads the arguments of a forecast, and `regimen` holds the doses.
"""
