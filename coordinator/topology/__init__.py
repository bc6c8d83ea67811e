"""The network as the operator describes it."""
