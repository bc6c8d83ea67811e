"""Piecewise-linear convex functions: the exact costs, and the messages of min-sum."""
