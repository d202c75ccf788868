"""The switch emulator: it forwards packets by a plan's group matrices."""
