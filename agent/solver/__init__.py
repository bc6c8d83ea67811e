"""Pure arithmetic: cost functions and the min-sum update."""
