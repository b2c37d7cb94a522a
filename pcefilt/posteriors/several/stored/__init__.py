"""Inner integrals on nodes that are run once, and then serve every value of the shared unknowns.

A node fixes what the model sees of an experiment's own unknowns. So the parameters of a population change only its
prior weight. The logarithm of that is quadratic in the node, and a batch of shared values takes one matrix product.

Shared unknowns that do enter the likelihood change it at all nodes in only a few independent ways. So at a new shared
value it is evaluated at a few *pivot* nodes, and interpolated to the others (cross approximation; Bebendorf 2000). The
nodes and the pivots are chosen for a set of *training* values of the shared unknowns, which cover their posterior.

- `nodes.py` holds one experiment's nodes, and turns them into weights.
- `integrand.py` runs the experiment at nodes, and integrates with them.
- `interpolation.py` makes the stored form of new nodes, and chooses their pivots.
- `refinement.py` draws ever better sets of nodes, until two agree.
- `marginal.py` does all that for every experiment and anchor, and multiplies the integrals.
"""
