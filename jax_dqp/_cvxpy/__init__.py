"""The CVXPY front end. Only `extraction`, and what it alone imports, needs CVXPY."""
