# For examples/probe.py: timm/resnet18.a1_in1k on Fashion-MNIST.
task: image
batch_size: 256
log_dir: runs/image_probe
