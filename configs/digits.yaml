# Logistic regression on scikit-learn's digits. Nothing is downloaded.
dataset: digits
tol: 1.0e-6
log_dir: runs/digits
