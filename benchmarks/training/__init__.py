"""Networks trained by NewtonCG and by its peers. `python -m benchmarks.training` runs them."""
