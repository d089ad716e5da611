# For examples/physics.py: Poisson's equation on the unit square.
seconds: 10
adam_lr: 3.0e-3
log_dir: runs/physics
