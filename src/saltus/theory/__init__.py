"""Deterministic, differentiable answers: one module per level of description."""
