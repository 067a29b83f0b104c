"""The mesh class that users hold."""
