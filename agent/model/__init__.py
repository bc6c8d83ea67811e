"""What a node is told, and what it reports."""
