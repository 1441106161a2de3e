"""From the caller's batch to stacks of dense, scaled problems, and the test that P is convex."""
