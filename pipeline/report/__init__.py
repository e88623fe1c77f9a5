"""What a person reads about a run: the HTML page, explanations and sweeps."""
