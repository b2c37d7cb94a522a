"""Random variables as polynomial chaos expansions. Start reading at `variable.py`.

A `RandomVariable` is an array of functions of *germs*, which are independent, standardised random inputs. It holds
those functions in two forms. The *series* is their projection onto orthonormal polynomials, cut off at some degree.
Where the cut loses anything, the *formulas* record the operations that were applied, and statistics come from them.

=================  ================================================================================
Folder             Holds
=================  ================================================================================
polynomials        The orthonormal polynomials, their triple products, and quadrature rules
series             Series and formulas, their arithmetic, and the `Program` that evaluates formulas
integrals          Expectations, tail probabilities, densities and Sobol indices of formulas
distributions      The constructors, such as `normal` and `random_variable`
representations    The forms in which a result holds a whole random path
checking           The error of a series, measured by runs of the model
surrogates         Sparse regression
=================  ================================================================================

Three more words are used throughout. The *normal score* of a value is the standard normal with the same quantile. The
*coordinates* of a formula are its germs, with Gaussian ones replaced by the few sums through which they enter. In array
shapes, Q is the number of points.
"""
