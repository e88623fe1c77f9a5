"""The small files that steer a job: keyword lists and targets."""
