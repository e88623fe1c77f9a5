"""The mathematics of balancing: arrays in, arrays out, with no files and no Ray."""
