"""Random access to a data set's rows, from tensors, loaders and shards."""
