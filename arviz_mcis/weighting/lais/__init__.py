"""Layered importance sampling: fresh points around a trace, and a bridge to them."""
