"""The master equation.

On the host, `sizing` chooses the states, within `bounds`. In JAX, `states` puts rates on them, and
the chain is followed in time or handed to `markov` for the long run.
"""
