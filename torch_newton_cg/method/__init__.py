"""The mathematics, on flat vectors. Nothing here knows a Module or a DataLoader."""
