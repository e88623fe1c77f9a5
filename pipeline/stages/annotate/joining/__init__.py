"""How a side table is read, how its rows find their pairs, and how that is verified."""
