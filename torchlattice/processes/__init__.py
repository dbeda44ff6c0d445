"""The process protocol, the built-in models and forward rules."""
