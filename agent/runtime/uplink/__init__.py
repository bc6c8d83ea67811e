"""The connection from an agent to the coordinator: tables come down, reports go up."""
