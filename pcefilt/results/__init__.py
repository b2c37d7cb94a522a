"""What the entry points return, and all that is computed from it afterwards.

Start with `result`, whose fields are in `parts`. `joint_result` joins the results of several experiments, and
`population_result` adds what is particular to a population. `best_fit` is what `optimize` returns.

Judging a fit
    `diagnostics` finds the doubts about a result, and `recent_doubts` those about a tracker. `identifiability` notes
    what the data leave open, and `evidence` compares models.
Predicting readings
    `readings` evaluates a sensor at points of a distribution, and `fitted` does so at each fitted reading. On these
    rest `predictive`, the `curves` of the plots, the `replicas` of a population, and `inference_data` for ArviZ.
Output
    `plots/` and `population_plots` draw a result, and `saved/` writes and reads its file.
"""
