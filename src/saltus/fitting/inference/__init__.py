"""From the best point to errors, tests and warnings."""
