"""Steps that give the pairs more columns, and apply the options that read columns."""
