"""Submitting a command to Ray's job server, with this package and its small inputs."""
