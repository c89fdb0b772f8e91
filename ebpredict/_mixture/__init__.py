"""The fitted posterior, a finite mixture over configurations, and all that is computed from it.

`model` defines the mixture, and `build` makes it from the sampler's draws. `probit` and
`probit_build` do the same for the classifier.
"""
