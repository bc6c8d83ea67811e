"""How long a network lives on its batteries."""
