"""From measurements and results to the observations that the loss reads."""
