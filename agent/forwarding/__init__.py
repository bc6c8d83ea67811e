"""Carrying packets along the routes: a UDP relay, or routes in the kernel."""
