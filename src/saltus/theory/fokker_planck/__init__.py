"""The diffusion limit: finite volumes turn it into a Markov chain on the nodes of a mesh."""
