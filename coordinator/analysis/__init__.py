"""Measuring flows, checking them against a central solver, and drawing them."""
