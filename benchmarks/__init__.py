"""Speed, memory and accuracy, measured by `make bench` and `make accuracy`."""
