"""Fitting rate constants to statistics and to measured data."""
