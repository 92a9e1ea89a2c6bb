"""The shard format, and encode, decode, verify and repair on buffers and binary streams."""
