"""Posteriors: priors, the Markov chains that draw from them, and the record."""
