"""The two sources of a point: DAQP on the host, and interior-point steps in XLA."""
