"""Successor features that a network learns, in rare bursts of gradient steps."""
