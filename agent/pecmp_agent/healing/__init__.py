"""What the controller needs to locate a fault: `publishing` of events, and `probing`."""
