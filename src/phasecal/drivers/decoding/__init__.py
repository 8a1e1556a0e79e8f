"""What the decoders of all makes share."""
