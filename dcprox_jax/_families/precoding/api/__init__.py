"""Finding linear precoders, and scoring any."""
