"""The coordinator: it hands out neighbour tables and watches. It computes no route for anyone."""
