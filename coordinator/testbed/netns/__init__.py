"""A network namespace for each node and a veth pair for each link."""
