"""Files to rows of requests: finding, opening and decoding them, and reading their values."""
