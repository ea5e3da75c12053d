"""What steers JAX and the process: compiling, its cache, results that are shared, the machine."""
