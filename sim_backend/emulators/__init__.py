"""Radios that the real libraries talk to, wired to the simulated air."""
