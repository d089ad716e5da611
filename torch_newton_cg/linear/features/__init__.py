"""A head's feature matrix, dense or sparse, and the products with blocks of its rows."""
