"""The curvature of a loss, from its autograd graph."""
