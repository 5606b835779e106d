"""From observations to the best point."""
