# Logistic regression on the 60,000 Fashion-MNIST images, which torchvision downloads.
dataset: fashion-mnist
data_dir: data
tol: 1.0e-4
log_dir: runs/fashion_mnist
