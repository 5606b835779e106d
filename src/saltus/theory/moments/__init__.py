"""The mean field, linear noise and the Gaussian closure, with fixed points and spectra.

`rate_equations` and `covariance_equations` give the right-hand sides. `integrator` advances them
and their derivatives (`jets`), to given times (`time_course`) or to rest (`steady_state`).
"""
