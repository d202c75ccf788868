"""The controller: it rolls plans out to switches and hosts."""
