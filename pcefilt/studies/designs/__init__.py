"""`information_gain` and `design`: how much an experiment would teach, and when to measure.

`entry` reads the call into a `Study`, which makes an `Experiment` for any times. That predicts the readings from the
`Coordinates` of the belief, and has their `ReadingNoise`. `gain` averages over simulated data sets, `evidence` finds
the marginal likelihood of each with the help of `maxima`, and `time_search` proposes the times of a design.
"""
