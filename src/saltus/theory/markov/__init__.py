"""What is asked of a Markov chain, whether its states are counts or the nodes of a mesh."""
