"""The covariance of fitted parameters, in float64. Start with `estimate.py`."""
