"""What differs between cameras. It is data, in `cameras.toml`."""
