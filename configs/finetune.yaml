# For examples/finetune.py: MiniLM on banking77. docs/benchmarks.md says where to get the table.
table: data/banking77/train.csv
model: sentence-transformers/all-MiniLM-L6-v2
steps: 200
adam_lr: 5.0e-4
log_dir: runs/finetune
