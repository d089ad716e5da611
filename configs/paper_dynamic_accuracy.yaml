# Algorithm 4.1: the loss is computed only as exactly as each step needs.
dataset: digits
algorithm: "4.1"
weight_decay: 1.0e-3
log_dir: runs/paper_dynamic_accuracy
