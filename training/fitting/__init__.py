"""Features to a model: batches, the training loop, the choice of a rate, and Ray Train."""
