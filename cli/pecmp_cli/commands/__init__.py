"""The commands, by topic. Each has an `@example`, and imports heavy code only when it runs."""
