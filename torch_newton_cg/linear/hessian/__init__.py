"""A head's Hessian: that of each row in its logits, and their sum over a sample."""
