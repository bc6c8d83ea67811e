"""`fairhop run`: start a network, wait for the optimum, report it and clean up."""

from coordinator.cli.run.arguments import add_arguments
from coordinator.cli.run.command import main

__all__ = ["add_arguments", "main"]
