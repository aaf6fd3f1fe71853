"""Parameters, stages, command line, tracking and report. Wiring, no algorithms."""
