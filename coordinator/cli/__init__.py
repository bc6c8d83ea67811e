"""The `fairhop` command: one module for each subcommand."""
