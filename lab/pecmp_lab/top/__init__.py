"""What `pecmp top` shows: `watching` takes readings, and `overview` makes sense of two."""
