"""The three daemons, and the options that they share."""
