# Cancelled flights per scheduled flight, by the weather. Nothing is downloaded.
family: poisson
penalties: 20
log_dir: runs/counts
