"""Benchmarks and experiments. Run one as `python -m benchmarks.<name>` from the checkout.

Each of these is a command. docs/performance.md gives their options and results.

    Small dense problems
        applications      One call and its gradients on QPs from applications, beside the peers.
        streams           QPs recorded from JAX projects, solved one at a time.
        sizes             Time against size, for a batch.
        cliffs            What a degenerate or badly scaled problem costs over a clean one.
        habits            What float32, a busy machine and constant matrices cost.
        accelerator       Checks and times "device" and "auto" on a GPU, or on any back end.
        first_call        The time to trace and compile a new shape.
    Large or sparse problems
        speed             Value and gradient, over the bare solver's time.
        medium            Control, portfolios and the like: cold, warm and in batches.
        growth            Time and memory against size, on meshes, images and graphs.
        netlib            The Netlib linear programs.
    The front ends
        functions         `minimize_quadratic` beside sparse matrices built by hand.
        cvxpy_layers      `from_cvxpy` beside QPs written by hand, and beside cvxpylayers.
    The paper's experiments
        maros_meszaros    Accuracy and time on the Maros-Meszaros set.
        scaling           Time and duality gap against size.
        mapping           Bi-level injective mapping.
        regions           Active-set regions and condition numbers.

The other sub-packages hold what the commands are made of.

    common/       The data folder (`data`), options, tables and plots (`console`), and `timing`.
    problems/     The paper's families (`workloads`), QPs from applications
                  (`application_workloads`), hard small QPs (`kinds`), large ones with much fill
                  (`fields`), `medium` sparse ones, others `written_twice`, `meshes` and
                  `cvxpy_models`.
    peers/        jax-dqp and its peers behind one interface: `layers` for the paper's families,
                  and `application_layers` for the applications.

The peers are optional, and `requirements.txt` lists them.
"""
