"""Where batches of trials run: in this process, on workers, on GPUs or on an executor."""
