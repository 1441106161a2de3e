"""All that touches the process: the cache, threads, BLAS, Ctrl-C and the allocator."""
