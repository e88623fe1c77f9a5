"""How the other jobs read a pool: as curation does, without knowing its formats.

`OpenPool` finds the files and cuts them into `Part`s, which give pairs, images and vectors.
"""
