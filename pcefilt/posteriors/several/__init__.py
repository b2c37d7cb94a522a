"""The posterior of several experiments that share unknowns. The subjects of a population are such experiments.

Each experiment has unknowns of its *own*, and depends on the *shared* ones. Given the shared unknowns, the experiments
are independent. So there are two ways to the posterior, between which `joint_inference.py` chooses. Start reading
there.

The problem
    `study.py` reads a record and a prior for each experiment. `joint_unknowns.py` sorts their variables into own and
    shared ones, and `joint_density.py` adds up their likelihoods. `first_guess.py` finds a first maximum of that
    density.

The joint way
    The joint density of all unknowns is integrated like that of one record. This suits few own unknowns. `laplace.py`
    has its Gaussian approximation.

The nested way
    `nested.py` integrates the marginal density of the shared unknowns (`marginal.py`), at *outer* nodes. Its value at
    each of them is a product of *inner* integrals, one over the own unknowns of each experiment. The inner integrals
    start from an *anchor* (`anchors.py`): a maximum of the shared unknowns at which every experiment's own maxima are
    known. There are two kinds of inner nodes:

    - Those of `stored/` are run once and serve all outer nodes, so they are cheap and are tried first. `centring.py`
      tells them how to follow the parameters of a population.
    - Those of `lattices.py` are drawn afresh at each outer node, by `lattice_marginal.py`. They cost far more runs, but
      follow any curved ridge. With one node they give Laplace's approximation, on which the search runs.
"""
