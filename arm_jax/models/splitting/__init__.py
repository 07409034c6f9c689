"""A sum of penalties on affine views of the unknown, and the models that are such sums."""
