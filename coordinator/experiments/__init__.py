"""Seeded experiments that judge the agents against a central solver."""
