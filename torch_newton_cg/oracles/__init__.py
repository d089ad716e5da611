"""Value, gradient and curvature products on a sample of rows."""
