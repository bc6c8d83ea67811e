"""Ways to run a whole network, behind one interface."""
