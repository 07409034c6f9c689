"""Exact completion from few entries, by iteratively reweighted least squares."""
