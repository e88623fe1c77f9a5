"""Steps that choose the keyword lists and match the captions against them."""
