"""One step per method: a pure function of a trajectory and its random bits."""
