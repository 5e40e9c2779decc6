"""The base station's and the clients' parts of a run."""
