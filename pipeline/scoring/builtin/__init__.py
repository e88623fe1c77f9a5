"""The scorers that come with Equipoise. Each is first fitted on a sample of the pool."""
