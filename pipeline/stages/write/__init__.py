"""Steps that write the shards and the tables about each pair."""
