"""L1 penalties on a linear head: proximal Newton-CG on a working set, in float64.

`solver.py` is the iteration. Parameters are matrices (K, d + 1) here, with any trained bias last.
"""
