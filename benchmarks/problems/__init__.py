"""The problems that the commands and the tests solve. Nothing here measures a time."""
