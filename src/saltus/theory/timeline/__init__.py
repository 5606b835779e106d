"""Time, as every theory method sees it: breakpoints, events, the walk, and the step controller."""
