"""Drives the real agent CLIs against the model stub and saves labelled screens.

A label says what the scenario did. The stub's log, the process table and the activity that the CLI
reports confirm it. Screen text never does: these screens test the code that reads it.
"""
