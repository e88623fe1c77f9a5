"""The values of a sample, whatever file they came from, and SQL on them."""
