"""How a node is run: flags, variables and files."""
