"""What theory can say beyond the four questions: fixed points, spectra and the generator."""
