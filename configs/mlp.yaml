# For examples/networks.py: 784-128-10 on Fashion-MNIST.
model: mlp
dataset: fashion-mnist
epochs: 3
adam_lr: 1.0e-3
log_dir: runs/mlp
