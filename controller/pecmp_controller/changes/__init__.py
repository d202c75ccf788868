"""From a request, such as a drain, to a verified version. Start with `operations`."""
