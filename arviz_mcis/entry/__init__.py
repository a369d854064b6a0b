"""Entry points that take a trace from any source: they convert it, and call the layers below."""
