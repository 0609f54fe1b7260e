"""The agent, its tasks and its buffer; the interface of an engine and a plan; and the spaces that they work in."""
