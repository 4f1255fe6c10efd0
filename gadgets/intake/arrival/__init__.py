"""Readouts as they arrive: keeping them, and telling what they are and when they were measured."""
