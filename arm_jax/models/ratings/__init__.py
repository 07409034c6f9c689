"""`factorize`: offsets and low-rank factors for a large matrix of which few entries are known."""
