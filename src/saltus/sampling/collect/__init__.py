"""One module per question: what the lane loop collects, and how chunks of it add up."""
