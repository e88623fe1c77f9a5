"""Steps that give each pair its weight and draw its copies."""
