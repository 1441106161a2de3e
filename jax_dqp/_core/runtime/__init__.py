"""All that touches the process: caches, threads, BLAS and the allocator."""
