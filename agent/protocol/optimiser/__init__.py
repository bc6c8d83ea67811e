"""Finding the optimal flows, proving them and keeping them so."""
