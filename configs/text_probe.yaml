# For examples/probe.py: sentence-transformers/all-MiniLM-L6-v2 on banking77.
task: text
batch_size: 32
log_dir: runs/text_probe
