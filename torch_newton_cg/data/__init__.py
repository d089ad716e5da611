"""Rows by index, from tensors, data sets, loaders and shards."""
