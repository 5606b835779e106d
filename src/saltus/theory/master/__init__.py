"""The master equation.

On the host, `sizing` chooses the states (`pilot`, `explore`, `space`). In JAX, `chain` puts rates
on them, and each question is solved by time steps (`propagate`) or by elimination (`banded`).
"""
