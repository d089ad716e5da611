# For examples/distributed.py, started with torchrun.
dataset: digits
timeout: 300
log_dir: runs/distributed
