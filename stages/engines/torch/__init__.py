"""The torch engine: an interpreter of allow-listed ATen calls."""
