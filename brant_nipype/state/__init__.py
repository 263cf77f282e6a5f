"""What an output folder remembers: its outputs, the stages that made them, and its jobs."""
