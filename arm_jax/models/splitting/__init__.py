"""ADMM for any sum of penalties on affine functions of the unknown: `minimize` and `recover`.

`_admm.py` holds the step, which `complete` and `complete_tensor` take too.
"""
