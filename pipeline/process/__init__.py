"""The running process: its signals, its allocator and its collector."""
