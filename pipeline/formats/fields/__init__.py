"""The values of a sample, whatever kind of file they came from."""
