"""Trajectories: random bits, steps, collectors and the lane loop."""
