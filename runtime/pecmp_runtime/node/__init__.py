"""A switch's or a host's end of its calls to the controller. Start with `session`."""
