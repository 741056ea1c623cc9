"""The wire protocol: messages, their conversion to objects, and channel options."""
