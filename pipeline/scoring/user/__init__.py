"""The scorers that users write: loading them, running them and checking what they return."""
