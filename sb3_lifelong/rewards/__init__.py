"""What an agent is told about rewards."""
