"""The algorithm, on flat vectors. Nothing here depends on a Module or a DataLoader."""
