"""Figures quoted from the paper, in per cent. Nothing here was measured by this project."""

METHODS = ("LRR", "SSC", "LSA", "LRSC", "SCC", "ARM")

# The errors of Tables 1 and 2. The keys are the benchmark, and then the number of clusters (None
# for all trials) and the statistic. Each tuple is in the order of METHODS.
ERRORS: dict[str, dict[tuple[int | None, str], tuple[float, ...]]] = {
    "faces": {
        (2, "mean"): (2.54, 1.86, 32.80, 5.32, 16.62, 1.51),
        (2, "median"): (0.78, 0.00, 47.66, 4.69, 7.82, 0.78),
        (3, "mean"): (4.21, 3.10, 52.29, 8.47, 38.16, 2.26),
        (3, "median"): (2.60, 1.04, 50.00, 7.81, 39.06, 1.56),
        (5, "mean"): (6.90, 4.31, 58.02, 12.24, 58.90, 3.06),
        (5, "median"): (5.63, 2.50, 56.87, 11.25, 59.38, 2.50),
        (8, "mean"): (14.34, 5.85, 59.19, 23.72, 66.11, 3.70),
        (8, "median"): (10.06, 4.49, 58.59, 28.03, 64.65, 3.32),
        (10, "mean"): (22.92, 10.94, 60.42, 30.36, 73.02, 3.85),
        (10, "median"): (23.59, 5.63, 57.50, 28.75, 75.78, 2.97),
    },
    "motion": {
        (2, "mean"): (2.13, 1.52, 4.23, 3.69, 2.89, 1.48),
        (2, "median"): (0.00, 0.00, 0.56, 0.29, 0.00, 0.00),
        (3, "mean"): (4.03, 4.40, 7.02, 7.69, 8.25, 1.49),
        (3, "median"): (1.43, 0.56, 1.45, 3.80, 0.24, 0.84),
        (None, "mean"): (2.56, 2.18, 4.86, 4.59, 4.10, 1.48),
        (None, "median"): (0.00, 0.00, 0.89, 0.60, 0.00, 0.00),
    },
}

# The paper says that ARM's mean error on Hopkins 155 stays within ERROR_RANGE while lam is
# within LAM_RANGE.
LAM_RANGE = (1.0, 3.0)
ERROR_RANGE = (1.48, 2.19)
