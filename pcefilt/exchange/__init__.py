"""Reads models in SBML, and estimation problems in PEtab.

`sbml_file` turns an SBML file into `SbmlEquations`, with the help of `mathml` and `sbml_events`. From those,
`sbml_model` builds the model of `read_sbml`.

For `read_petab`, `petab_files` reads the tables too, and `petab_translation` turns all that into the arguments of
`smooth`. `petab_problem` is what the user gets. Its simulations, likelihoods and gradients come from `petab_runs`.
"""
