# Algorithm 5.1: exact values, and Bernstein-sized samples for the gradient and the Hessian.
dataset: digits
algorithm: "5.1"
weight_decay: 1.0e-3
log_dir: runs/paper
