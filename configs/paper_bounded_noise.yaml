# Algorithm 3.1: the Armijo test allows for a noise of eps_f in the loss.
dataset: digits
algorithm: "3.1"
weight_decay: 1.0e-3
log_dir: runs/paper_bounded_noise
eps_f: 1.0e-4
