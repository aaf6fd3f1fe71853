"""Files to rows: one module per format, and the decoding that they share."""
