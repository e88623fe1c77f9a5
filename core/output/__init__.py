"""A job's output folder: who may write there, and the work that it can resume from."""
