"""What all the rest shares: plain data, the tolerances, and what touches the process."""
