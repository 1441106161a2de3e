"""Everything that touches the process while a host callback runs. Both paths use it.

    cache.py        What one callback keeps for a later one, within a budget of memory.
    threads.py      Runs a batch's examples on threads, and decides when BLAS may have its own.
    blas.py         Limits BLAS to one thread, and restores it.
    interrupts.py   Lets Ctrl-C through XLA's callbacks and the solvers' signal handlers.
    heap.py         Hints to glibc's allocator.

None of it changes a result, and none of it imports JAX. docs/process.md lists its effects.
"""
