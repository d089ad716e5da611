# For examples/networks.py: two convolutions with BatchNorm on Fashion-MNIST.
model: cnn
dataset: fashion-mnist
epochs: 3
adam_lr: 1.0e-2
log_dir: runs/cnn
