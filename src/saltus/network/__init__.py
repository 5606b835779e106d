"""Expressions, the reaction syntax and the network itself."""
