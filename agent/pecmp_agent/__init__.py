"""The host agent: it moves a flow to another row when its path fails."""
