"""`decide`: the plan with the lowest expected cost whose requirements hold with given probabilities.

`entry` reads the call into `Choices` and `Goals`. `Runs` gives the outcome of any plan at nodes of the belief, and a
`Surrogate` gives it more cheaply from a series. The `Planner` then alternates a `Search` on the surrogate with an
`Assessment` by fresh runs, until the two agree. That search has constraints, which `numerics.maximise` does not take.
"""
