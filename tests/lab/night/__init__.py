"""A whole night in one town: real agent CLIs, a scripted model, and a referee.

tests/e2e/chaos/night.rs starts this package, and adds the fake GitHub and the faults. docs/night.md describes it.
"""
