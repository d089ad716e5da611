# For examples/gpt.py: a GPT over characters. Add `text: FILE` to train on a text of your own.
steps: 800
batch_size: 16
adam_lr: 1.0e-2
log_dir: runs/gpt
